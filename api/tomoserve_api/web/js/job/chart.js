// One small line chart.

import { fill, h, svg } from "../core/dom.js";
import { named, number } from "../core/format.js";

const [WIDTH, HEIGHT] = [320, 92];
const BOX = { left: 52, right: WIDTH - 6, top: 9, bottom: HEIGHT - 19 };
const MOST_POINTS = 500;

/** `step` is what x counts. `update` takes lines as `{name, points: [[x, y], ...]}`, with x rising. */
export function chart(name, step) {
  const { label, unit } = named(name);
  const reading = h("span.reading");
  const plot = svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img" });
  const element = h(
    "figure.chart",
    { "data-metric": name },
    h("figcaption", {}, label, reading),
    plot,
  );
  let lines = [];
  let pointer = null;

  const draw = () => {
    const points = lines.flatMap((line) => line.points);
    const x = linearScale(
      points.map(([at]) => at),
      BOX.left,
      BOX.right,
    );
    const y = valueScale(points.map(([, value]) => value));
    const nearest = (line) =>
      pointer === null
        ? line.points.at(-1)
        : line.points.reduce((best, point) =>
            Math.abs(x(point[0]) - pointer) < Math.abs(x(best[0]) - pointer) ? point : best,
          );
    const marks = lines.map(nearest);
    fill(
      plot,
      axes(x, y, step),
      lines.map((line, at) => [
        svg(`polyline.line-${at}`, {
          points: thinned(line.points)
            .map(([i, value]) => `${x(i).toFixed(1)},${y(value).toFixed(1)}`)
            .join(" "),
        }),
        svg(`circle.line-${at}`, { cx: x(marks[at][0]), cy: y(marks[at][1]), r: 2.5 }),
      ]),
    );
    fill(
      reading,
      pointer !== null && h("span.help", {}, `at ${marks[0][0]}`),
      lines.map((line, at) =>
        h(
          `span.line-${at}`,
          {},
          lines.length > 1 && `${line.name} `,
          `${number(marks[at][1])} ${unit}`,
        ),
      ),
    );
    plot.ariaLabel = `${label} over ${step}s ${x.low} to ${x.high}, now ${number(lines[0].points.at(-1)[1])}`;
  };
  plot.addEventListener("pointermove", (event) => {
    const { left, width } = plot.getBoundingClientRect();
    pointer = ((event.clientX - left) / width) * WIDTH;
    draw();
  });
  plot.addEventListener("pointerleave", () => {
    pointer = null;
    draw();
  });
  const update = (latest) => {
    lines = latest;
    draw();
  };
  return { element, update };
}

function thinned(points) {
  const step = Math.ceil(points.length / MOST_POINTS);
  return points.filter((_, at) => at % step === 0 || at === points.length - 1);
}

function linearScale(values, from, to, warp = (value) => value) {
  const low = values.reduce((a, b) => Math.min(a, b));
  const high = values.reduce((a, b) => Math.max(a, b));
  const span = warp(high) - warp(low);
  const scale = (value) => from + (span ? (warp(value) - warp(low)) / span : 0.5) * (to - from);
  return Object.assign(scale, { low, high });
}

/** Logarithmic where the values are positive and span more than a decade. */
function valueScale(values) {
  const linear = linearScale(values, BOX.bottom, BOX.top);
  const { low, high } = linear;
  if (low <= 0 || high < 10 * low) return Object.assign(linear, { middle: (low + high) / 2 });
  const scale = linearScale(values, BOX.bottom, BOX.top, Math.log);
  return Object.assign(scale, { middle: Math.sqrt(low * high), logarithmic: true });
}

function axes(x, y, step) {
  const text = (content, left, top, anchor) =>
    svg("text", { x: left, y: top, "text-anchor": anchor }, content);
  return [
    [...new Set([y.low, y.middle, y.high])].map((value) => [
      svg("line", { x1: BOX.left, x2: BOX.right, y1: y(value), y2: y(value) }),
      text(number(value, 3), BOX.left - 6, y(value) + 3, "end"),
    ]),
    text(String(x.low), BOX.left, HEIGHT - 3, "start"),
    text(
      y.logarithmic ? `${step} (values on a log scale)` : step,
      (BOX.left + BOX.right) / 2,
      HEIGHT - 3,
      "middle",
    ),
    text(String(x.high), BOX.right, HEIGHT - 3, "end"),
  ];
}
