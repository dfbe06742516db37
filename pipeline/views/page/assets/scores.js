// A table of an arm's lifts over the control, each with its interval drawn against zero and the margin.

import { Gauge, placeIn } from "./gauge.js";
import { Badge, Cell } from "./parts.js";
import { html } from "./preact.js";
import { evenTicks, quantity } from "./ticks.js";

const WIDEST = 1; // a lift of 100%, unless an estimate lies beyond

const sizes = (values) => values.filter((value) => value != null).map(Math.abs);

// It is centred on zero. A very wide interval runs off the edge, so that it does not crush the others.
export function scoresRange(scores) {
  const gauges = scores.map(({ lift }) => lift.gauge).filter(Boolean);
  const reaches = gauges
    .map(({ lower, upper }) => Math.max(...sizes([lower, upper]), 0))
    .sort((a, b) => a - b);
  const typical = reaches[(reaches.length - 1) >> 1];
  const needed = gauges.flatMap(({ estimate, above, below, margins = [] }) =>
    sizes([estimate, above, below, ...margins]),
  );
  const reach = Math.max(Math.min(reaches.at(-1), 4 * typical, WIDEST), ...needed) || 0.1;
  return [-1.08 * reach, 1.08 * reach];
}

export function Scores({ arm, title, scores, range }) {
  // A label at the very edge would spill over.
  const { step, values } = evenTicks(0.88 * range[0], 0.88 * range[1], 5);
  const tick = (value) =>
    html`<span style=${{ left: `${placeIn(range, value)}%` }}>${quantity(value, "lift", step)}</span>`;
  const drawn = scores.some(({ lift }) => lift.gauge);
  const row = ({ name, control, arm: mean, lift, badge, indented }) => html`
    <tr class=${indented ? "indented" : null}>
      <th scope="row"><${Cell} ...${name} /></th>
      <td class="mean" data-title=${arm.control}>${control}</td>
      <td class="mean" data-title=${arm.arm}>${mean}</td>
      <td class="lift ${badge.tone}"><${Cell} ...${lift} /></td>
      <td class="plot">
        ${lift.gauge && html`<${Gauge} gauge=${lift.gauge} tone=${badge.tone} range=${range} zero />`}
      </td>
      <td class="finding"><${Badge} ...${badge} /></td>
    </tr>
  `;
  return html`
    <table class="scores">
      <thead>
        <tr>
          <th>${title}</th>
          <th class="mean"><bdi>${arm.control}</bdi></th>
          <th class="mean"><bdi>${arm.arm}</bdi></th>
          <th class="lift">Lift, ${arm.confidence} interval</th>
          <td class="plot" aria-hidden="true"><div class="ruler">${drawn && values.map(tick)}</div></td>
          <th class="finding">Result</th>
        </tr>
      </thead>
      <tbody>${scores.map(row)}</tbody>
    </table>
  `;
}

export function Terms({ terms }) {
  const term = ([name, meaning]) => html`<div><dt>${name}.</dt> <dd>${meaning}</dd></div>`;
  return html`<dl class="legend">${terms.map(term)}</dl>`;
}
