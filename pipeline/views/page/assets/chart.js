// An estimate and its interval as they moved, against their limits. page/charts.py says what it is drawn from.

import { whole } from "./parts.js";
import { html, useId, useLayoutEffect, useRef, useState } from "./preact.js";
import { scales } from "./scales.js";
import { fullTime, quantity } from "./ticks.js";

export const ChartCard = ({ name, about, chart }) => html`
  <div class="card padded">
    <h3><bdi>${name}</bdi></h3>
    ${about && html`<p class="hint">${about}</p>`}
    <${Chart} chart=${chart} label=${about ?? name} height=${230} />
  </div>
`;

export function Chart({ chart, label, height }) {
  const [figure, clip] = [useRef(), useId()];
  const [width, setWidth] = useState(0);
  const [pointer, setPointer] = useState(null);
  useLayoutEffect(() => {
    const measure = () => setWidth(Math.max(figure.current?.clientWidth ?? 0, 200));
    const observer = new ResizeObserver(measure);
    observer.observe(figure.current);
    measure();
    return () => observer.disconnect();
  }, []);
  if (!width) return html`<figure ref=${figure} style=${{ height: `${height}px` }} />`;

  const scale = scales(chart, width, height);
  const { points, left, right, top, bottom, xOf } = scale;
  const nearer = (a, b) => (Math.abs(xOf(b) - pointer) < Math.abs(xOf(a) - pointer) ? b : a);
  const pointed = pointer != null && points.reduce(nearer);
  const follow = (event) => setPointer(event.clientX - figure.current.getBoundingClientRect().left);
  return html`
    <figure ref=${figure} class=${chart.muted ? "muted" : null}>
      <svg
        class="chart"
        viewBox="0 0 ${width} ${height}"
        role="img"
        aria-label=${label || "Chart"}
        onPointerMove=${follow}
        onPointerLeave=${() => setPointer(null)}
      >
        <clipPath id=${clip}><rect x=${left} width=${right - left} y=${top} height=${bottom - top} /></clipPath>
        <${Axes} scale=${scale} height=${height} />
        <g clip-path="url(#${clip})"><${Curves} chart=${chart} scale=${scale} /></g>
        <${Latest} scale=${scale} />
        <${Marks} chart=${chart} scale=${scale} width=${width} />
        ${chart.limits.map((limit) => html`<${Limit} limit=${limit} scale=${scale} onLeft=${!chart.band} />`)}
        ${pointed && html`<line class="axis" x1=${xOf(pointed)} x2=${xOf(pointed)} y1=${top} y2=${bottom} />`}
      </svg>
      <figcaption>${pointed ? readOut(chart, scale, pointed) : html`<${Legend} ...${chart} />`}</figcaption>
    </figure>
  `;
}

const Axes = ({ scale: { left, right, bottom, across, y, xTicks, yTicks, xTitle }, height }) => html`
  ${yTicks.map(
    ({ at, text }) => html`
    <line class="grid" x1=${left} x2=${right} y1=${y(at)} y2=${y(at)} />
    <text class="end" x=${left - 8} y=${y(at) + 4}>${text}</text>
  `,
  )}
  <line class="axis" x1=${left} x2=${right} y1=${bottom} y2=${bottom} />
  ${xTicks.map(
    ({ at, text, below }) => html`
    <line class="axis" x1=${across(at)} x2=${across(at)} y1=${bottom} y2=${bottom + 4} />
    <text x=${across(at)} y=${bottom + 17}>${text}</text>
    ${below && html`<text class="second" x=${across(at)} y=${bottom + 30}>${below}</text>`}
  `,
  )}
  <text x=${(left + right) / 2} y=${height - 4}>${xTitle}</text>
`;

function Curves({ chart: { band, spans = [] }, scale: { points, right, top, bottom, x, xOf, y } }) {
  const path = (pairs) =>
    pairs.map(([point, at], i) => `${i ? "L" : "M"}${xOf(point).toFixed(1)},${at.toFixed(1)}`).join("");
  const line = (column) =>
    path(points.filter((point) => point[column] != null).map((point) => [point, y(point[column])]));
  const edge = (column, beyond) =>
    points.map((point) => [point, point[column] == null ? beyond : y(point[column])]);
  const outline = [...edge(3, top - 2), ...edge(2, bottom + 2).reverse()]; // an unknown end runs off the edge
  const span = ([first, last]) => {
    const from = x(first - 1);
    const width = Math.max((last ? x(last - 1) : right) - from, 2);
    return html`<rect class="incident" x=${from} width=${width} y=${top} height=${bottom - top} />`;
  };
  return html`
    ${points.length > 1 && spans.map(span)}
    ${band && points.length > 1 && html`<path class="band" d="${path(outline)}Z" />`}
    ${band && [2, 3].map((column) => html`<path class="edge" d=${line(column)} />`)}
    <path class="estimate" d=${line(1)} />
  `;
}

function Latest({ scale: { points, right, low, high, within } }) {
  const [, estimate, lower, upper] = points.at(-1);
  const bounded = lower != null || upper != null;
  const [from, to] = [within(lower ?? low), within(upper ?? high)];
  return html`
    ${bounded && html`<line class="latest" x1=${right} x2=${right} y1=${from} y2=${to} />`}
    ${estimate != null && html`<circle class="latest" cx=${right} cy=${within(estimate)} r="2.5" />`}
  `;
}

// Labels go from right to left, and one that does not fit is left out.
function Marks({
  chart: { marks = [], band },
  scale: { points, left, top, bottom, low, high, xOf, within, when },
  width,
}) {
  let taken = Infinity;
  return marks.toReversed().map(({ n, badge }) => {
    const point = points.find(([at]) => at === n);
    if (!point) return null;
    const [at, text] = [xOf(point), `${badge.label} ${when(point)}`];
    const [from, to] = [within(point[2] ?? low), within(point[3] ?? high)];
    const half = text.length * 3.4;
    const centre = Math.min(Math.max(at, left + half), width - half);
    const fits = centre + half < taken;
    if (fits) taken = centre - half - 8;
    return html`
      <g class="mark ${badge.tone}">
        <line class="guide" x1=${at} x2=${at} y1=${top - 6} y2=${bottom} />
        ${band && html`<line class="span" x1=${at} x2=${at} y1=${from} y2=${to} />`}
        ${point[1] != null && html`<circle cx=${at} cy=${within(point[1])} r="4" />`}
        ${fits && html`<text x=${centre} y=${top - 11}>${text}</text>`}
      </g>
    `;
  });
}

// Its label goes on the side away from the estimate, if there is room.
function Limit({
  limit: { at, label, beyond },
  scale: { points, left, right, top, bottom, y, within },
  onLeft,
}) {
  const under = (points.at(-1)[1] ?? at) > at ? y(at) < bottom - 18 : y(at) < top + 18;
  const [anchor, x] = onLeft ? ["start", left + 6] : ["end", right - 6];
  const [from, to] = beyond === "above" ? [top, within(at)] : [within(at), bottom];
  const shade = html`<rect class="beyond" x=${left} width=${right - left} y=${from} height=${to - from} />`;
  return html`
    ${beyond && !onLeft && shade}
    <line class=${at || label ? "limit" : "zero"} x1=${left} x2=${right} y1=${y(at)} y2=${y(at)} />
    <text class="limit-label ${anchor}" x=${x} y=${y(at) + (under ? 15 : -7)}>${label}</text>
  `;
}

const Legend = ({ line, band, spans = [] }) => html`
  <span class="swatch of-line">${line}</span>
  ${band && html`<span class="swatch of-band">${band}</span>`}
  ${spans.length > 0 && html`<span class="swatch of-incident">Incident</span>`}
`;

function readOut({ unit, noun, band }, { low, high }, [n, estimate, lower, upper, time]) {
  const step = Math.min((lower != null && upper != null && upper - lower) || Infinity, high - low) / 30;
  const show = (value) => (value == null ? "unknown" : quantity(value, unit, step));
  const range = band ? ` (${show(lower)} to ${show(upper)})` : "";
  const when = time == null ? "" : `${fullTime(time)}, `;
  return `${when}${whole(n)} ${noun}${n === 1 ? "" : "s"}: ${show(estimate)}${range}`;
}
