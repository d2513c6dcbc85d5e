// The schema of each op. Each device adds its kernels through ops.h and the other *_ops.h.
#include <torch/csrc/stable/library.h>

#define TH_LEVEL "int[] boundary, int[] cases, float[] element) -> ()"
#define TH_PHASE_LEVEL "int[] boundary, int[] cases, int law, Tensor table, float[] edges) -> ()"

#define TH_RATIO "Tensor top, Tensor bottom, Tensor? active) -> ()"
#define TH_ADVANCE "(Tensor(a!)? u, Tensor(b!) r, Tensor p, Tensor q, Tensor(c!) sums, " TH_RATIO
#define TH_REDIRECT "(Tensor(a!) p, Tensor z, " TH_RATIO

#define TH_MIRRORS "Tensor planes, Tensor parity"
#define TH_MESH                                                                              \
  "Tensor scale, Tensor corners, Tensor around, Tensor firsts, Tensor gradient, " TH_MIRRORS \
  ", int law, Tensor? table, float[] element) -> ()"
#define TH_PASS \
  "Tensor? x, Tensor? b, Tensor? inverse, float[] weights, Tensor(a!) out, Tensor(b!)? sums, "
#define TH_MATRIX "Tensor rows, Tensor columns, Tensor values, Tensor? matrices, "

// An op that walks elements exists for one material, and for phases.
#define TH_DEF_BOTH(head) \
  m.def(head TH_LEVEL);   \
  m.def("phase_" head TH_PHASE_LEVEL)

STABLE_TORCH_LIBRARY(torch_homo, m) {
  TH_DEF_BOTH("force(Tensor scale, Tensor? u, Tensor(a!) out, Tensor(b!) sums, ");
  TH_DEF_BOTH("product(Tensor scale, Tensor x, Tensor(a!) out, Tensor(b!) sums, Tensor? active, ");
  TH_DEF_BOTH(
      "smooth(Tensor scale, Tensor inverse_diagonal, Tensor b, Tensor(a!) x, Tensor(b!) spare, "
      "Tensor? coarse, Tensor(c!)? sums, float[] weights, bool from_zero, int[] coarse_boundary, ");
  TH_DEF_BOTH(
      "v_cycle(Tensor b, Tensor(a!) x, Tensor(b!) spare, Tensor(c!)[] coarse, Tensor(d!)? sums, "
      "Tensor? active, Tensor[] scales, Tensor[] inverse_diagonals, float[] weights, "
      "int[] degrees, float[] all_edges, ");
  TH_DEF_BOTH(
      "restrict_residual(Tensor scale, Tensor b, Tensor? x, Tensor(a!) work, Tensor(b!) coarse, "
      "int[] coarse_boundary, ");
  TH_DEF_BOTH("stiffness(Tensor scale, Tensor u, Tensor(a!) out, ");
  TH_DEF_BOTH("sensitivity(Tensor inverse_diagonal, Tensor u, Tensor weights, Tensor(a!) out, ");
  m.def("prolong(Tensor coarse, Tensor(a!) out, int[] coarse_boundary, int[] boundary) -> ()");
  m.def(
      "diagonal(Tensor scale, Tensor(a!) out, float[] jump, int[] boundary, Tensor? moved=None) -> "
      "()");
  m.def("coarsen(Tensor scale, Tensor(a!) out) -> ()");
  m.def("advance" TH_ADVANCE);
  m.def("redirect" TH_REDIRECT);
  m.def("advance_components" TH_ADVANCE);
  m.def("redirect_components" TH_REDIRECT);
  m.def("correlate(Tensor field, Tensor taps, Tensor(a!) out, int[] boundary) -> ()");
  m.def(
      "trial_volumes(Tensor gain, Tensor low, Tensor high, Tensor multipliers, Tensor(a!) out) -> "
      "()");

  // The paper's scheme.
  m.def(
      "gauss_seidel(Tensor scale, Tensor? stencil, Tensor b, Tensor(a!) x, bool "
      "reverse, " TH_LEVEL);
  m.def(
      "stencil_residual(Tensor scale, Tensor stencil, Tensor b, Tensor x, Tensor(a!) out, int[] "
      "boundary, int[] cases) -> ()");
  m.def(
      "galerkin(Tensor scale, Tensor? stencil, Tensor(a!) coarse_scale, Tensor(b!) coarse_stencil, "
      "int[] ratios, int[] boundary, float[] element) -> ()");
  m.def(
      "nested_restrict(Tensor fine, Tensor(a!) coarse, int[] ratios, int[] boundary, int[] cases) "
      "-> ()");
  m.def("nested_prolong(Tensor coarse, Tensor(a!) fine, int[] ratios, int[] boundary) -> ()");

  // Packed cells.
  m.def("mesh_force(Tensor? u, Tensor(a!) out, Tensor(b!) sums, " TH_MESH);
  m.def("mesh_pass(" TH_PASS TH_MESH);
  m.def("mesh_energies(Tensor u, Tensor(a!) out, " TH_MESH);
  m.def("block_pass(" TH_PASS "Tensor starts, Tensor columns, Tensor blocks, " TH_MIRRORS
        ") -> ()");
  m.def(
      "packed_transfer(Tensor x, Tensor(a!) out, bool add, Tensor starts, Tensor columns, Tensor "
      "weights, " TH_MIRRORS ") -> ()");
  m.def(
      "packed_advance(Tensor(a!) u, Tensor(b!) r, Tensor p, Tensor q, Tensor alpha, Tensor(c!) "
      "sums) -> ()");
  m.def("packed_redirect(Tensor(a!) p, Tensor z, Tensor beta) -> ()");

  // The set-up of their levels, on the host.
  m.def(
      "connect_mesh(Tensor nodes, Tensor origins, int[] shape, int[] boundary, Tensor(a!) corners, "
      "Tensor(b!) around) -> ()");
  m.def("cut_hats(" TH_MATRIX
        "Tensor stiffness, float share, Tensor starts, Tensor nodes, Tensor(a!) pieces, Tensor(b!) "
        "counts) -> ()");
  m.def("triple_product(" TH_MATRIX
        "Tensor r_starts, Tensor r_columns, Tensor r_weights, Tensor p_starts, Tensor p_columns, "
        "Tensor p_weights, Tensor(a!) starts, Tensor(b!)? out_columns, Tensor(c!)? blocks) -> ()");
  m.def(
      "block_bound(Tensor starts, Tensor columns, Tensor(a!) blocks, Tensor planes, Tensor(b!) "
      "inverse, Tensor(c!) stiffness) -> ()");
  m.def("factor_fill(Tensor starts, Tensor columns, int most, Tensor(a!) counts) -> ()");
  m.def(
      "factor_solve(Tensor starts, Tensor columns, Tensor blocks, Tensor inverse, Tensor(a!) x) -> "
      "()");
}
