/* Restriction and prolongation in space, a whole column at a time. */

typedef struct {
  const int32_t *starts, *parents; /* the interpolation's rows, one for each owned fine vertex */
  const real *weights;
} Transfer;

/* coarse += P^T (rhs - A x), without storing the residual. */
void restrict_residual(const Operator *op, const Transfer *transfer, const vec *rhs, const vec *x,
                       vec *coarse)
{
  const ptrdiff_t size = column_size(op->layout);
  for (ptrdiff_t i = 0; i < op->layout->owned; i++) {
    residual_rows(op, i, rhs, x, op->column);
    for (ptrdiff_t e = transfer->starts[i]; e < transfer->starts[i + 1]; e++) {
      vec *parent = coarse + transfer->parents[e] * size;
      const real weight = transfer->weights[e];
      for (ptrdiff_t k = 0; k < size; k++) parent[k] += weight * op->column[k];
    }
  }
}

/* x += P coarse. */
void prolong(const Layout *layout, const Transfer *transfer, const vec *coarse, vec *x)
{
  const ptrdiff_t size = column_size(layout);
  for (ptrdiff_t i = 0; i < layout->owned; i++) {
    vec *column = x + i * size;
    for (ptrdiff_t e = transfer->starts[i]; e < transfer->starts[i + 1]; e++) {
      const vec *parent = coarse + transfer->parents[e] * size;
      const real weight = transfer->weights[e];
      for (ptrdiff_t k = 0; k < size; k++) column[k] += weight * parent[k];
    }
    zero_constrained(layout, i, column);
  }
}
