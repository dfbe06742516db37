// The view of one key of a monitor.

import { Chart } from "./chart.js";
import { Answer, Facts, Hints, Notices, Section } from "./parts.js";
import { html } from "./preact.js";
import { Line, Rows } from "./rows.js";

export function Key({ about, stale, lines, across, notices, incidents, components, others, method }) {
  // Several arms or categories are equals, but a warning stands above all.
  const headline = lines.length === 1 || lines[0].badge.tone === "warning";
  const alone = components.length === 1;
  return html`
    <section class="card hero ${stale ? "is-stale" : ""}">
      <p class="question">${about}</p>
      ${headline && html`<${Answer} ...${lines[0]} stale=${stale} />`}
      <${Lines} lines=${headline ? lines.slice(1) : lines} stale=${!headline && stale} />
      ${across && html`<p class="hint">${across}</p>`}
    </section>
    <${Notices} notices=${notices} />
    ${incidents.rows.length > 0 && html`<div class="card" id="history"><${Rows} ...${incidents} /></div>`}
    ${components.map((each) => html`<${Component} key=${each.name} ...${each} alone=${alone} />`)}
    ${others.length > 0 && html`<div class="card padded"><${Lines} lines=${others} /></div>`}
    <${Section} title="How this is measured"><div><${Hints} texts=${method} /></div><//>
  `;
}

const Lines = ({ lines, stale }) =>
  lines.length > 0 &&
  html`<div class="lines">${lines.map((line) => html`<${Line} ...${line} stale=${stale} />`)}</div>`;

const Component = ({ name, standing, notes, chart, facts, alone }) => html`
  <section class="card padded">
    ${!alone && html`<h2><bdi>${name}</bdi></h2>`}
    ${standing && html`<p class="standing">${standing}</p>`}
    <${Hints} texts=${notes} />
    ${chart && html`<${Chart} chart=${chart} label=${standing} height=${alone ? 320 : 240} />`}
    <${Facts} facts=${facts} />
  </section>
`;
