// The ops of several phases and of conduction, for any device.
// torch_homo/_backend/reference/phase_twins.py says what each computes.
#pragma once

#include "level_ops.h"

namespace homo {

// The values are the codes in torch_homo/_backend/laws.py.
enum LawCode : int64_t { kLame = 0, kAnisotropic = 1, kConductor = 2 };

// `table` is [field, constant], with the constants of the law that `code` names.
struct Phases {
  template <class T, class Body>
  static void visit(const Arguments& args, int64_t code, const Tensor& table, const Floats& edges,
                    Body body) {
    STD_TORCH_CHECK(edges.size() == 3 && *std::min_element(edges.begin(), edges.end()) > 0,
                    "torch_homo: expected 3 positive edges");
    STD_TORCH_CHECK(table.dim() == 2 && table.size(0) >= 1 && table.size(0) <= 1 << 20,
                    "torch_homo: expected a table [field, constant]");
    const auto with = [&]<class Law>(const Law& law) {
      const T* const rows = args.array<const T>(table, "table", {table.size(0), Law::kConstants});
      body(Medium<T, Law>{law, rows, int(table.size(0))});
    };
    if (code == kLame) return with(Lame<T>(edges.data()));
    if (code == kConductor) return with(Conductor<T>(edges.data()));
    STD_TORCH_CHECK(code == kAnisotropic, "torch_homo: unknown law ", code);
    with(Anisotropic<T>(edges.data()));
  }

  template <class Law>
  static Law with_edges(const Law&, const double* edges, int64_t, const Tensor&, const Floats&) {
    return Law(edges);
  }
};

template <auto open>
struct PhaseOps {
  // Views a cell's one vector field as three systems, one in each component.
  template <class T>
  static Field<T> components(const Arguments& args, const MaybeTensor& tensor, const char* name,
                             int64_t cells, const Grid& grid) {
    Field<T> field = args.field<T>(tensor, name, {cells, 1, 0}, grid);
    if (field.data) field.case_stride = grid.z.nodes();
    return field;
  }

  static void advance_components(MaybeTensor u, Tensor r, Tensor p, Tensor q, Tensor sums,
                                 Tensor top, Tensor bottom, MaybeTensor active) {
    with_type(r, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(r);
      const Grid grid = grid_of(r, Ints(3, kPeriodic), true);
      const int64_t cells = r.size(0);
      const Systems systems = args.only(active, {cells, 3, 0});
      const Advance<T> update{
          components<T>(args, u, "u", cells, grid), components<T>(args, r, "r", cells, grid),
          components<const T>(args, p, "p", cells, grid),
          components<const T>(args, q, "q", cells, grid), args.ratio(top, bottom, systems)};
      open(r).template update_components<T>(systems, grid, update,
                                            args.array<double>(sums, "sums", {cells, 3}));
    });
  }

  static void redirect_components(Tensor p, Tensor z, Tensor top, Tensor bottom,
                                  MaybeTensor active) {
    with_type(p, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(p);
      const Grid grid = grid_of(p, Ints(3, kPeriodic), true);
      const int64_t cells = p.size(0);
      const Systems systems = args.only(active, {cells, 3, 0});
      const Redirect<T> update{components<T>(args, p, "p", cells, grid),
                               components<const T>(args, z, "z", cells, grid),
                               args.ratio(top, bottom, systems)};
      open(p).template update_components<T>(systems, grid, update, nullptr);
    });
  }

  template <class Library>
  static void implement(Library& library) {
    LevelOps<open, Phases, int64_t, Tensor, Floats>::implement(library, "phase_");
    library.impl("advance_components", TORCH_BOX(&advance_components));
    library.impl("redirect_components", TORCH_BOX(&redirect_components));
  }
};

}  // namespace homo
