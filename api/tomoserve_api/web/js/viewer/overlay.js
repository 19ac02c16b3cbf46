// What is drawn over an image: marks with their figures, the other planes' lines, and guides.

import { fill, h, svg } from "../core/dom.js";
import { count, number } from "../core/format.js";
import { length, lengthText, statistics, symbol } from "./measures.js";
import { clamp, crossing } from "./view.js";

const LABEL_ROOM = [170, 44];

export class Overlay {
  #shapes = svg("svg.overlay", { "aria-hidden": true });
  #labels = h("div.labels");
  elements = [this.#shapes, this.#labels];

  draw(pane, view) {
    const { slice, element } = pane;
    const { left, top, width, height } = pane.frame();
    const at = ([x, y]) => [left + x * width, top + y * height];
    const line = (kind, from, to) => {
      const [[x1, y1], [x2, y2]] = [at(from), at(to)];
      return svg(`line.${kind}`, { x1, y1, x2, y2 });
    };
    const label = (kind, point, ...lines) => {
      const note = h(
        `div.figure.${kind}`,
        {},
        lines.map((text) => h("div", {}, text)),
      );
      const [x, y] = at(point);
      note.style.left = `${clamp(x + 6, 0, element.clientWidth - LABEL_ROOM[0])}px`;
      note.style.top = `${clamp(y + 6, 0, element.clientHeight - LABEL_ROOM[1])}px`;
      return note;
    };
    const box = ({ from, to }) => {
      const [[x1, y1], [x2, y2]] = [at(from), at(to)];
      return {
        x: Math.min(x1, x2),
        y: Math.min(y1, y2),
        width: Math.abs(x2 - x1),
        height: Math.abs(y2 - y1),
      };
    };
    const here = (mark) => mark?.plane === slice.plane && mark;
    const { ruler, region, crop } = view.marks;
    const [shapes, labels] = [[], []];

    if (view.linked) {
      const [down, across] = crossing(slice.plane);
      const [x, y] = [across, down].map((plane) => view.positions[plane] ?? 0.5);
      const shown = slice.lastOnTop ? 1 - y : y;
      shapes.push(line(down, [0, shown], [1, shown]), line(across, [x, 0], [x, 1]));
    }
    for (const { x, y, kind } of view.guides.filter(here))
      shapes.push(x === undefined ? line(kind, [0, y], [1, y]) : line(kind, [x, 0], [x, 1]));
    if (here(ruler)) {
      const ends = [ruler.from, ruler.to].map(at);
      shapes.push(
        line("mark", ruler.from, ruler.to),
        ends.map(([cx, cy]) => svg("circle.mark", { cx, cy, r: 3 })),
      );
      labels.push(label("length", ruler.to, lengthText(length(slice, ruler), slice)));
    }
    if (here(region)) {
      const { x, y, width: wide, height: tall } = box(region);
      shapes.push(
        svg("ellipse.mark", { cx: x + wide / 2, cy: y + tall / 2, rx: wide / 2, ry: tall / 2 }),
      );
      const corner = [
        Math.min(region.from[0], region.to[0]),
        Math.max(region.from[1], region.to[1]),
      ];
      labels.push(
        label(
          "region",
          corner,
          ...pane.slices.flatMap((one, layer) =>
            regionText(one, region, pane.slices.length > 1 && pane.sources[layer].label),
          ),
        ),
      );
    }
    if (here(crop)) shapes.push(svg("rect.crop", box(crop)));
    fill(this.#shapes, shapes);
    fill(this.#labels, labels);
  }
}

function regionText(slice, region, name) {
  const { count: pixels, mean, deviation } = statistics(slice, region);
  const figure = (value) => (slice.unit === "HU" && pixels > 1 ? value.toFixed(1) : number(value));
  const text = `${figure(mean)} ± ${figure(deviation)} ${symbol(slice.unit)}`;
  return name ? [`${name}: ${text}`] : [text, `Mean ± SD of ${count(pixels, "pixel")}`];
}
