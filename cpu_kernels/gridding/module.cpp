// tomoserve._gridding: lays out the tables and the memory, and calls the kernel without the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <algorithm>
#include <cstring>
#include <stdexcept>

#include "gridding.h"

namespace nb = nanobind;

namespace portable {
Reconstruction reconstruct;
}
namespace avx2 {
Reconstruction reconstruct;
}
namespace avx512 {
Reconstruction reconstruct;
}

namespace {

template <class T>
using Table = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
using Rows = nb::ndarray<const float, nb::ndim<2>, nb::device::cpu>;
template <int Dimensions>
using Output = nb::ndarray<float, nb::ndim<Dimensions>, nb::c_contig, nb::device::cpu>;

// Without conversion, so that the data are those that `owner` keeps alive.
template <class Array>
Array field(nb::handle owner, const char* name) {
    return nb::cast<Array>(owner.attr(name), false);
}
const float* floats(nb::handle owner, const char* name) {
    return field<Table<float>>(owner, name).data();
}
const int32_t* integers(nb::handle owner, const char* name) {
    return field<Table<int32_t>>(owner, name).data();
}

Fft fft_of(nb::handle fft) {
    return {field<int>(fft, "length"), integers(fft, "radices"), integers(fft, "places"),
            floats(fft, "twiddles")};
}

Side side_of(nb::handle side) {
    return {fft_of(side.attr("fft")), field<int>(side, "count"), integers(side, "places"),
            floats(side, "gains")};
}

Gridding gridding_of(nb::handle tables) {
    const Rows weights = field<Rows>(tables, "weights");
    return {int(weights.shape(0)),
            int(field<Table<float>>(tables, "signs").size()),
            int(weights.shape(1)),
            field<int>(tables, "before"),
            int(field<Table<float>>(tables, "tails").shape(1)),
            int(field<Table<float>>(tables, "profile").size()),
            weights.data(),
            weights.stride(0),
            fft_of(tables.attr("filter")),
            fft_of(tables.attr("radial")),
            floats(tables, "response"),
            floats(tables, "tails"),
            floats(tables, "profile"),
            floats(tables, "shifts"),
            floats(tables, "signs"),
            floats(tables, "steps"),
            floats(tables, "window"),
            side_of(tables.attr("x")),
            side_of(tables.attr("y"))};
}

size_t round_up(size_t count, size_t size) { return (count + size - 1) / size * size; }

// Where the parts of the scratch memory start, in floats.
struct Layout {
    size_t spectrum_floats, half_columns, work_floats, half, work, total;

    Layout(const Gridding& plan, int threads) {
        constexpr size_t kPoint = 2 * kMostLanes;
        // Whole vectors are read past a spectrum's end. Odd strides spread over the cache's sets.
        spectrum_floats = round_up(2 * plan.samples + kPoint, 16) | 16;
        half_columns = round_up(plan.x.fft.length / 2 + 1, kStrip) + 1;
        work_floats = std::max({kPoint * (plan.radial.length + plan.filter.length + kMostLanes),
                                size_t(2 * (kStrip + kSpare)) * (plan.y.fft.length + kTaps + 1),
                                kPoint * plan.x.fft.length});
        half = spectrum_floats * plan.padded_views;
        work = half + 2 * half_columns * round_up(plan.y.count, kPoint);
        total = work + work_floats * threads + 16;
    }

    Memory within(float* scratch) const {
        float* start = reinterpret_cast<float*>(round_up(reinterpret_cast<size_t>(scratch), 64));
        return {start, start + half, start + work, spectrum_floats, half_columns, work_floats};
    }
};

// projection/cpu.py has checked that this processor runs the instruction set.
Reconstruction* kernel_for([[maybe_unused]] const char* instruction_set) {
#ifdef HAVE_X86_KERNELS
    if (!strcmp(instruction_set, "avx512")) return avx512::reconstruct;
    if (!strcmp(instruction_set, "avx2")) return avx2::reconstruct;
#endif
    return portable::reconstruct;
}

void reconstruct(nb::handle tables, Rows sinogram, Output<2> image, Output<1> scratch,
                 const char* instruction_set, int threads) {
    const Gridding plan = gridding_of(tables);
    const Layout layout(plan, threads);
    if (int(sinogram.shape(0)) != plan.views || int(sinogram.shape(1)) != plan.columns ||
        (plan.columns > 1 && sinogram.stride(1) != 1) || int(image.shape(0)) != plan.y.count ||
        int(image.shape(1)) != plan.x.count || scratch.size() < layout.total)
        throw std::invalid_argument("the arrays do not fit the tables");
    Reconstruction* kernel = kernel_for(instruction_set);
    nb::gil_scoped_release unlocked;
    kernel(plan, layout.within(scratch.data()), sinogram.data(), sinogram.stride(0), image.data(),
           threads);
}

}  // namespace

NB_MODULE(_gridding, module) {
    using namespace nb::literals;
    module.def("scratch_floats", [](nb::handle tables, int threads) {
        return Layout(gridding_of(tables), threads).total;
    });
    module.def("reconstruct", reconstruct, "tables"_a, "sinogram"_a, "image"_a.noconvert(),
               "scratch"_a.noconvert(), "instruction_set"_a, "threads"_a);
}
