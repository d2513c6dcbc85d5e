// The schema of each op. Each device adds its kernels through ops.h, phase_ops.h and paper_ops.h.
#include <torch/csrc/stable/library.h>

#define TH_LEVEL "int[] boundary, int[] cases, float[] element) -> ()"
#define TH_PHASE_LEVEL "int[] boundary, int[] cases, int law, Tensor table, float[] edges) -> ()"

// An op that walks elements exists for one material, and for phases.
#define TH_DEF_BOTH(head) \
  m.def(head TH_LEVEL);   \
  m.def("phase_" head TH_PHASE_LEVEL)

STABLE_TORCH_LIBRARY(torch_homo, m) {
  TH_DEF_BOTH("force(Tensor scale, Tensor? u, Tensor(a!) out, Tensor(b!) sums, ");
  TH_DEF_BOTH("product(Tensor scale, Tensor x, Tensor(a!) out, Tensor(b!) sums, ");
  TH_DEF_BOTH(
      "smooth(Tensor scale, Tensor inverse_diagonal, Tensor b, Tensor(a!) x, Tensor(b!) spare, "
      "Tensor? coarse, Tensor(c!)? sums, float[] weights, bool from_zero, int[] coarse_boundary, ");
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
  m.def(
      "advance(Tensor(a!)? u, Tensor(b!) r, Tensor p, Tensor q, Tensor alpha, Tensor(c!) sums) -> "
      "()");
  m.def("redirect(Tensor(a!) p, Tensor z, Tensor beta) -> ()");
  m.def(
      "advance_components(Tensor(a!)? u, Tensor(b!) r, Tensor p, Tensor q, Tensor alpha, "
      "Tensor(c!) sums) -> ()");
  m.def("redirect_components(Tensor(a!) p, Tensor z, Tensor beta) -> ()");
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
}
