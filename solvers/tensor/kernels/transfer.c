/* Restriction and prolongation in space, a whole column at a time. */

typedef struct {
  const int32_t *starts, *parents; /* the interpolation's rows, one for each owned fine vertex */
  const real *weights;
  const vec (*responses)[BLOCKS]; /* by fine vertex: a further weight for PINNED_FIELD */
} Transfer;

/* coarse += P^T (rhs - A x), without storing the residual. */
void restrict_residual(const Operator *op, const Transfer *transfer, const Column *rhs,
                       const Column *x, Column *coarse)
{
  for (ptrdiff_t i = 0; i < op->layout->owned; i++) {
    residual_rows(op, i, rhs, x, IN_ORDER, *op->column);
    for (int b = 0; HAS_PINS && b < BLOCKS; b++) (*op->column)[PINNED][b] *= transfer->responses[i][b];
    for (ptrdiff_t e = transfer->starts[i]; e < transfer->starts[i + 1]; e++) {
      const real weight = transfer->weights[e];
      EACH_VECTOR(f, b) coarse[transfer->parents[e]][f][b] += weight * (*op->column)[f][b];
    }
  }
}

/* x += P coarse. */
void prolong(const Layout *layout, const Transfer *transfer, const Column *coarse, Column *x)
{
  for (ptrdiff_t i = 0; i < layout->owned; i++) {
    for (ptrdiff_t e = transfer->starts[i]; e < transfer->starts[i + 1]; e++) {
      const real weight = transfer->weights[e];
      EACH_VECTOR(f, b) {
        const vec added = weight * coarse[transfer->parents[e]][f][b];
        x[i][f][b] += f == PINNED_FIELD ? transfer->responses[i][b] * added : added;
      }
    }
    zero_constrained(layout, i, x[i]);
  }
}
