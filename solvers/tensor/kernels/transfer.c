/* Restriction and prolongation in space, a whole column at a time. */

typedef struct {
  const int32_t *starts, *parents; /* the interpolation's rows, one for each owned fine vertex */
  const real *weights;
  const vec *responses; /* by fine vertex and block: a further weight for BOUNDED_FIELD */
} Transfer;

/* coarse += P^T (rhs - A x), without storing the residual. */
void restrict_residual(const Operator *op, const Transfer *transfer, const Block *rhs,
                       const Block *x, Block *coarse)
{
  const ptrdiff_t blocks = op->layout->blocks;
  Block *residual = op->column;
  for (ptrdiff_t i = 0; i < op->layout->owned; i++) {
    residual_rows(op, i, rhs, x, IN_ORDER, residual);
    for (ptrdiff_t b = 0; HAS_ACTIVE_SET && b < blocks; b++) residual[b][BOUNDED] *= transfer->responses[i * blocks + b];
    for (ptrdiff_t e = transfer->starts[i]; e < transfer->starts[i + 1]; e++) {
      const real weight = transfer->weights[e];
      Block *restrict parent = coarse + transfer->parents[e] * blocks;
      EACH_VECTOR(b, f) parent[b][f] += weight * residual[b][f];
    }
  }
}

/* x += P coarse. */
void prolong(const Layout *layout, const Transfer *transfer, const Block *coarse, Block *x)
{
  const ptrdiff_t blocks = layout->blocks;
  for (ptrdiff_t i = 0; i < layout->owned; i++) {
    Block *restrict own = x + i * blocks;
    prefetch(own + 4 * blocks, blocks * sizeof(Block));
    for (ptrdiff_t e = transfer->starts[i]; e < transfer->starts[i + 1]; e++) {
      const real weight = transfer->weights[e];
      const Block *parent = coarse + transfer->parents[e] * blocks;
      EACH_VECTOR(b, f) {
        const vec added = weight * parent[b][f];
        own[b][f] += f == BOUNDED_FIELD ? transfer->responses[i * blocks + b] * added : added;
      }
    }
    zero_constrained(layout, i, own);
  }
}
