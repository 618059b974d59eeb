// A time chart that fits its container. Lines differ in dash as well as in shade.

import { h } from "./dom.js";
import { clock, onFleetClock, shortDay, when } from "./time.js";

const colour = (name) => () => getComputedStyle(document.documentElement).getPropertyValue(name);
const STYLES = {
  main: { stroke: colour("--data"), width: 2 },
  wanted: { stroke: colour("--text"), width: 1.25, dash: [6, 4] },
  faint: { stroke: colour("--bar"), width: 1.5, dash: [2, 3] },
};

function timeLabels(_plot, splits, _axis, _space, stepS) {
  return splits.map((seconds) => {
    const date = new Date(1000 * seconds);
    if (stepS >= 86400 || (stepS >= 3600 && onFleetClock(date).getUTCHours() === 0)) return shortDay(date);
    return clock(date).slice(0, stepS < 60 ? 8 : 5);
  });
}

// uPlot places its ticks by a date's local fields.
function withFleetFields(ms) {
  const shown = onFleetClock(ms);
  return new Date(shown.getTime() + 60000 * shown.getTimezoneOffset());
}

function timeRange(times) {
  const last = times.at(-1) ?? Date.now() / 1000;
  return [Math.min(times[0] ?? last, last - 60), last];
}

// `lines` are [label, style]. `span` is what the vertical axis covers at least.
export function chart(description, lines, format, { height = 220, span = [-1000, 1000] } = {}) {
  const element = h("div", { role: "img", "aria-label": description });
  const axis = { stroke: colour("--soft"), grid: { stroke: colour("--line"), width: 0.5 }, ticks: { show: false } };
  const plot = new uPlot(
    {
      width: 300,
      tzDate: (seconds) => withFleetFields(1000 * seconds),
      height,
      cursor: { drag: { x: false }, y: false },
      legend: { markers: { dash: (_, index) => ({ main: "solid", wanted: "dashed", faint: "dotted" })[lines[index - 1]?.[1]] } },
      scales: {
        x: { range: (plot) => timeRange(plot.data[0]) },
        y: { range: (_, low, high) => [Math.min(low, span[0]), Math.max(high, span[1])] },
      },
      axes: [{ ...axis, space: 80, size: 28, values: timeLabels }, { ...axis, size: 72, values: (_, splits) => splits.map((value) => format(value).replace(/\.0+(?=\s)/, "")) }],
      series: [
        { label: "Time", value: (_, seconds) => when(seconds == null ? null : 1000 * seconds) },
        ...lines.map(([label, style]) => ({ label, ...STYLES[style], points: { show: (plot) => plot.data[0].length < 10 }, value: (_, value) => format(value) })),
      ],
    },
    [[], ...lines.map(() => [])],
    element,
  );
  const sizes = new ResizeObserver(() => {
    if (element.isConnected) return plot.setSize({ width: element.clientWidth, height });
    sizes.disconnect();
    plot.destroy();
  });
  sizes.observe(element);

  // A stretch with no record, longer than `gapS`, is drawn as a gap.
  function draw(columns, gapS) {
    const data = columns.map(() => []);
    columns[0].forEach((time, row) => {
      if (row && time - columns[0][row - 1] > gapS) data.forEach((column, index) => column.push(index ? null : time - gapS / 2));
      data.forEach((column, index) => column.push(columns[index][row]));
    });
    plot.setData(data);
    if (!element.matches(":hover") && data[0].length) plot.setLegend({ idx: data[0].length - 1 });
  }
  return { element, draw };
}
