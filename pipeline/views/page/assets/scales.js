// Where a chart's points fall. A point is [n, estimate, lower, upper, time], with null for unknown.

import { capitalised, whole } from "./parts.js";
import { compact, evenTicks, logTicks, quantity, shortTime, timeTicks } from "./ticks.js";

const known = (values) => values.filter((value) => value != null);
const extent = (values) => [Math.min(...values), Math.max(...values)];
const valuesIn = (points) => known(points.flatMap((point) => point.slice(1, 4)));

// The first intervals are far wider than the last. Show what decides, and let those run off the edge.
function valueRange({ points, limits, marks = [] }) {
  const levels = limits.map(({ at }) => at);
  let [low, high] = extent([...valuesIn(points), ...levels]);
  const last = points.at(-1);
  if (last[2] != null || last[3] != null) {
    const marked = points.filter(([at]) => marks.some(({ n }) => n === at));
    const [bottom, top] = extent([...valuesIn([last, ...marked]), ...levels]);
    const reach = (top - bottom || high - low) * (marked.length ? 0.8 : 2);
    [low, high] = [Math.max(low, bottom - reach), Math.min(high, top + reach)];
  }
  const margin = Math.max((high - low) * 0.06, Math.abs(high) * 1e-9) || 0.5;
  const flat = high === low ? Math.abs(high) * 0.1 : 0;
  return [low >= 0 && low < margin ? 0 : low - margin - flat, high + margin + flat];
}

// Leave out the start, where the interval is still off both edges, but for enough to show it closing in.
function informative({ points, marks = [] }, low, high) {
  const inView = (end) => end != null && Math.abs(end - (low + high) / 2) < 0.4 * (high - low);
  const first = points.find(([, , lower, upper]) => inView(lower) || inView(upper)) ?? points[0];
  const from = Math.min(first[0] / 4, points.at(-1)[0] / 30, ...marks.map(({ n }) => n / 4));
  return points.slice(
    Math.max(
      points.findLastIndex(([n]) => n <= from),
      0,
    ),
  );
}

// The time of the n-th observation, between the two points around it.
function timeAt(points, n) {
  const i = Math.max(
    points.findIndex(([at]) => at >= n),
    1,
  );
  const [before, after] = [points[i - 1], points[i]];
  return before[4] + ((after[4] - before[4]) * (n - before[0])) / (after[0] - before[0] || 1);
}

export function scales(chart, width, height) {
  const [low, high] = valueRange(chart);
  const log = chart.axis === "log";
  const points = log ? informative(chart, low, high) : chart.points;
  const elapsed = points.every((point) => point[4] != null) ? points.at(-1)[4] - points[0][4] : 0;
  const byTime = !log && elapsed >= 5;

  const { step, values } = evenTicks(low, high, height / 56);
  const yTicks = values.map((at) => ({ at, text: quantity(at, chart.unit, step) }));
  const left = 12 + 7 * Math.max(...yTicks.map(({ text }) => text.length), 1);
  const [right, top] = [width - 12, 26];

  const last = points.at(-1)[0];
  const first = points[0][0] < last ? points[0][0] : last / 2;
  const place = byTime ? (n) => timeAt(points, n) : log ? Math.log : (n) => n;
  const [start, end] = byTime ? [points[0][4], points.at(-1)[4]] : [place(first), place(last)];
  const across = (at) => left + ((at - start) / (end - start)) * (right - left);
  const room = Math.max((right - left) / (elapsed > 0 ? 95 : 70), 2.5);
  const countTick = (n) => ({
    at: place(n),
    text: last < 1.05 * first ? whole(n) : compact(n),
    below: elapsed > 0 && shortTime(timeAt(points, n), elapsed),
  });
  const counts = () =>
    log ? logTicks(first, last, room) : evenTicks(first, last, room).values.filter(Number.isInteger);
  const counted = `${capitalised(chart.noun)}s${log ? " (log scale)" : ""}`;

  const xTicks = byTime ? timeTicks(start, end, room * 1.2) : counts().map(countTick);
  const bottom = height - (xTicks.some(({ below }) => below) ? 52 : 40);

  const y = (value) =>
    Math.min(Math.max(bottom - ((value - low) / (high - low)) * (bottom - top), -1e4), 1e4);
  return {
    points,
    low,
    high,
    left,
    right,
    top,
    bottom,
    across,
    y,
    yTicks,
    x: (n) => across(place(n)),
    xOf: (point) => across(byTime ? point[4] : place(point[0])),
    within: (value) => Math.min(Math.max(y(value), top), bottom),
    xTicks,
    xTitle: byTime ? "Time (UTC)" : elapsed > 0 ? `${counted}, and time (UTC)` : counted,
    when: (point) => (byTime ? shortTime(point[4], elapsed) : `at ${whole(point[0])}`),
  };
}
