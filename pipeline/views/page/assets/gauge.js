// An interval as a bar, beside zero or its limits. Places are percentages, so it fits any width.

import { html } from "./preact.js";

// What the figures and gauges of these rows mean.
export function gaugeHint(rows) {
  const figures = rows.flatMap(({ lines }) => lines.map(({ figure }) => figure)).filter(Boolean);
  const bars =
    "A bar is the range in which the true value can still be. The dashed line is the limit, or zero.";
  const points = "A change in a rate is in percentage points (pp).";
  const needed = [
    figures.some(({ gauge }) => gauge) && bars,
    figures.some(({ text }) => /pp$/.test(text)) && points,
  ];
  return needed.filter(Boolean).join(" ");
}

const isKnown = (value) => value != null;

function ownRange({ estimate, lower, upper, above, below }) {
  const values = [estimate, lower, upper, above, below].filter(isKnown);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const margin = (high - low) * 0.15 || 1;
  return [low - margin, high + margin];
}

export const placeIn = ([low, high], value) =>
  Math.min(Math.max((100 * (value - low)) / (high - low), 0), 100);

export function Gauge({ gauge, tone, range = ownRange(gauge), zero = false }) {
  const { estimate, lower, upper, above, below, margins = [] } = gauge;
  const at = (value) => placeIn(range, value);
  const stretch = (from, to) => ({ left: `${from}%`, width: `${to - from}%` });
  const [from, to] = [at(lower ?? -Infinity), at(upper ?? Infinity)];
  const cut = `${from > 0 ? "" : "cut-left"} ${to < 100 ? "" : "cut-right"}`;
  const sided = above !== below;
  const limits = [...new Set([above, below, ...margins].filter(isKnown))].filter((limit) => limit || !zero);
  return html`
    <span class="gauge ${tone}" aria-hidden="true">
      ${sided && isKnown(above) && html`<i class="beyond" style=${stretch(at(above), 100)} />`}
      ${sided && isKnown(below) && html`<i class="beyond" style=${stretch(0, at(below))} />`}
      ${zero && html`<i class="zero" style=${{ left: `${at(0)}%` }} />`}
      ${limits.map((limit) => html`<i class="limit" style=${{ left: `${at(limit)}%` }} />`)}
      ${(isKnown(lower) || isKnown(upper)) && html`<i class="bar ${cut}" style=${stretch(from, to)} />`}
      ${isKnown(estimate) && html`<i class="dot" style=${{ left: `${at(estimate)}%` }} />`}
    </span>
  `;
}
