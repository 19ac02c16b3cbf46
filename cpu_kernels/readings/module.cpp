// The work that preprocessing does on every reading. No result depends on the number of threads.

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include "lines.h"
#include "medians.h"
#include "zingers.h"

namespace nb = nanobind;
using namespace nb::literals;

template <typename T, int Axes>
using Array = nb::ndarray<T, nb::ndim<Axes>, nb::c_contig, nb::device::cpu>;
template <typename T, int Axes>
using Strided = nb::ndarray<T, nb::ndim<Axes>, nb::device::cpu>;

static void require(bool fits) {
  if (!fits) throw nb::value_error("The arrays do not fit one another.");
}

static Sinogram sinogram_of(const Strided<float, 2>& values) {
  require(values.shape(1) < 2 || values.stride(1) == 1);
  return {values.data(), int(values.shape(0)), int(values.shape(1)), values.stride(0)};
}

// `dark` and `gain` are [row, column], or empty for a copy. `unusable` is [view, row].
template <typename Reading>
static void convert(Strided<const Reading, 3> readings, Array<const float, 2> dark,
                    Array<const float, 2> gain, Array<float, 3> out, Array<bool, 2> unusable,
                    int threads) {
  const int64_t rows = out.shape(1), columns = out.shape(2), lines = out.shape(0) * rows;
  for (int axis = 0; axis < 3; ++axis) require(readings.shape(axis) == out.shape(axis));
  require((columns < 2 || readings.stride(2) == 1) && int64_t(unusable.size()) == lines);
  require(dark.size() == gain.size() && (!gain.size() || int64_t(gain.size()) == rows * columns));
  const bool logged = gain.size();
  nb::gil_scoped_release released;
#pragma omp parallel for num_threads(threads) schedule(static)
  for (int64_t line = 0; line < lines; ++line) {
    const int64_t view = line / rows, row = line % rows;
    unusable.data()[line] = convert_line(
        readings.data() + view * readings.stride(0) + row * readings.stride(1),
        logged ? dark.data() + row * columns : nullptr,
        logged ? gain.data() + row * columns : nullptr, out.data() + line * columns, columns);
  }
}

// Takes an offset from each column, and a level from each view. Either may be empty.
static void subtract(Strided<float, 2> values, Array<const float, 1> offsets,
                     Array<const float, 1> levels, int threads) {
  const Sinogram s = sinogram_of(values);
  require(!offsets.size() || int(offsets.size()) == s.columns);
  require(!levels.size() || int(levels.size()) == s.views);
  nb::gil_scoped_release released;
#pragma omp parallel for num_threads(threads) schedule(static)
  for (int view = 0; view < s.views; ++view)
    subtract_line(s[view], offsets.size() ? offsets.data() : nullptr,
                  levels.size() ? levels.data()[view] : 0, s.columns);
}

static void polynomial(Strided<float, 2> values, Array<const float, 1> terms, int threads) {
  const Sinogram s = sinogram_of(values);
  require(terms.size());
  nb::gil_scoped_release released;
#pragma omp parallel for num_threads(threads) schedule(static)
  for (int view = 0; view < s.views; ++view)
    polynomial_line(s[view], terms.data(), terms.size(), s.columns);
}

// Replaces the zingers, and returns their number.
static size_t remove_zingers(Strided<float, 2> values, int reach, float deviations, float least,
                             float ceiling, int threads) {
  const Sinogram s = sinogram_of(values);
  const int blocks = std::max(1, s.views / 48);
  nb::gil_scoped_release released;
  std::vector<std::vector<Zinger>> found(blocks);
#pragma omp parallel for num_threads(threads) schedule(static)
  for (int64_t block = 0; block < blocks; ++block)
    find_zingers(s, block * s.views / blocks, (block + 1) * s.views / blocks,
                 {reach, deviations, least, ceiling}, found[block]);
  size_t count = 0;
  for (const auto& list : found) {
    for (const Zinger& zinger : list) s[zinger.view][zinger.column] = zinger.replacement;
    count += list.size();
  }
  return count;
}

// `out` is [mean or jitter, block, column], for equal runs of views.
static void summarise(Strided<float, 2> values, Array<float, 3> out, int threads) {
  const Sinogram s = sinogram_of(values);
  const int64_t blocks = out.shape(1);
  require(blocks <= s.views && out.shape(0) == 2 && int(out.shape(2)) == s.columns);
  nb::gil_scoped_release released;
#pragma omp parallel for num_threads(threads) schedule(static)
  for (int64_t block = 0; block < blocks; ++block)
    summarise_views(s, block * s.views / blocks, (block + 1) * s.views / blocks,
                    out.data() + block * s.columns, out.data() + (blocks + block) * s.columns);
}

template <void (*Filter)(const float*, float*, int)>
static void each_row(Array<const float, 2> values, Array<float, 2> out) {
  const size_t rows = values.shape(0), columns = values.shape(1);
  require(out.size() == values.size() && columns >= kLanes);
  nb::gil_scoped_release released;
  for (size_t row = 0; row < rows; ++row)
    Filter(values.data() + row * columns, out.data() + row * columns, columns);
}

static void rank(Array<const float, 2> values, Array<float, 2> out) {
  require(out.size() == values.size() && values.shape(0) <= kMostRanks);
  require(values.shape(1) >= kLanes);
  nb::gil_scoped_release released;
  sort_columns(values.data(), out.data(), values.shape(0), values.shape(1));
}

template <typename Reading>
static void define_convert(nb::module_& module) {
  module.def("convert", &convert<Reading>, "readings"_a.noconvert(), "dark"_a, "gain"_a,
             "out"_a.noconvert(), "unusable"_a.noconvert(), "threads"_a);
}

NB_MODULE(_readings, module) {
  define_convert<uint16_t>(module);
  define_convert<float>(module);
  module.def("subtract", &subtract, "values"_a.noconvert(), "offsets"_a, "levels"_a, "threads"_a);
  module.def("polynomial", &polynomial, "values"_a.noconvert(), "terms"_a, "threads"_a);
  module.def("remove_zingers", &remove_zingers, "values"_a.noconvert(), "reach"_a, "deviations"_a,
             "least"_a, "ceiling"_a, "threads"_a);
  module.def("summarise", &summarise, "values"_a.noconvert(), "out"_a.noconvert(), "threads"_a);
  module.def("running_median", &each_row<running_median_line>, "values"_a, "out"_a.noconvert());
  module.def("narrow_detail", &each_row<narrow_detail_line>, "values"_a, "out"_a.noconvert());
  module.def("rank", &rank, "values"_a, "out"_a.noconvert());
}
