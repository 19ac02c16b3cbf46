// Between places on a picture and the grid. `job` is as a report fills it in.

/** The fields of `grid` for a box drawn on a slice. The voxels that it keeps stay where they are. */
export function cropped({ grid }, { from, to }) {
  const [depth, ...sides] = grid.shape;
  const [[rows, down], [columns, across]] = sides.map((side, at) => {
    const edges = [from[1 - at] * side, to[1 - at] * side];
    const first = Math.min(side - 1, Math.floor(Math.min(...edges)));
    const stop = Math.max(first + 1, Math.ceil(Math.max(...edges)));
    return [stop - first, ((first + stop - side) / 2) * grid.voxel_mm];
  });
  const [z, y, x] = grid.centre_mm;
  const tidy = (value) => Number(value.toPrecision(10));
  return {
    shape: [depth, rows, columns],
    voxel_mm: tidy(grid.voxel_mm),
    centre_mm: [z, y - down, x + across].map(tidy),
  };
}

/**
 * Where the rotation axis crosses a slice, on the detector: `toRow` and `toSlice` turn a share of
 * the slices into a share of the rows, and back. Null where that depends on the view.
 */
export function rowsOfSlices({ geometry, grid }, rows) {
  if (geometry.feed_mm || geometry.vectors) return null;
  let [middle, span] = [0.5, 1];
  if (geometry.beam === "cone") {
    const rowMm = (geometry.row_mm * geometry.source_to_axis_mm) / geometry.source_to_detector_mm;
    middle = ((geometry.centre_row ?? (rows - 1) / 2) + 0.5 + grid.centre_mm[0] / rowMm) / rows;
    span = (grid.shape[0] * grid.slice_mm) / rowMm / rows;
  }
  return {
    toRow: (share) => middle + (share - 0.5) * span,
    toSlice: (share) => 0.5 + (share - middle) / span,
  };
}
