// The view of one item. An experiment's has a file of its own.

import { href, listOf, tabOf } from "./address.js";
import { Chart } from "./chart.js";
import { Experiment } from "./experiment.js";
import { GAUGE_HINT } from "./gauge.js";
import { Answer, capitalised, Facts, Notice, Prose, Section } from "./parts.js";
import { html } from "./preact.js";
import { Head, Line, Rows } from "./rows.js";

export function Detail({ detail, address }) {
  const View = { experiment: Experiment, key: Key, release: Release, missing: Missing }[detail.kind];
  return html`
    <header class="heading">
      <a class="back" href=${href(listOf(address))} aria-keyshortcuts="Escape">${capitalised(tabOf(address))}</a>
      <h1><bdi>${detail.name ?? "Not found"}</bdi></h1>
    </header>
    <${View} ...${detail} />
  `;
}

const Missing = ({ left_out = [] }) => html`
  <div class="card empty">
    ${left_out.length
      ? html`<p>It is not in this report, and may have been left out.</p>${left_out.map((text) => html`<p><${Prose} text=${text} /></p>`)}`
      : html`<p>There is no result under this name. It may have been renamed, or have had no event yet.</p>`}
  </div>
`;

function Key({ about, stale, lines, across, notices, incidents, components, others, method }) {
  const several = components.length > 1;
  const component = ({ name, standing, notes, chart, facts }) => html`
    <section class="card padded" key=${name}>
      ${several && html`<h2><bdi>${name}</bdi></h2>`}
      ${standing && html`<p class="standing">${standing}</p>`}
      ${notes.map((text) => html`<p class="hint"><${Prose} text=${text} /></p>`)}
      ${chart && html`<${Chart} chart=${chart} label=${standing} height=${several ? 240 : 320} />`}
      <${Facts} facts=${facts} />
    </section>
  `;
  const [first, ...rest] = lines;
  const equals = lines.length > 1 && first.badge.tone !== "warning";
  return html`
    <section class="card hero ${stale ? "is-stale" : ""}">
      <p class="question">${about}</p>
      ${!equals && html`<${Answer} ...${first} stale=${stale} />`}
      ${lines.length > 1 && html`<div class="lines">${(equals ? lines : rest).map((line) => html`<${Line} ...${line} stale=${equals && stale} />`)}</div>`}
      ${across && html`<p class="hint">${across}</p>`}
    </section>
    ${notices.map((notice) => html`<${Notice} ...${notice} />`)}
    ${incidents.rows.length > 0 && html`
      <div class="card" id="history"><${Rows} ...${incidents} head=${html`<${Head} columns=${incidents.columns} />`} /></div>
    `}
    ${components.map(component)}
    ${others.length > 0 && html`<div class="card padded lines">${others.map((line) => html`<${Line} ...${line} />`)}</div>`}
    <${Section} title="How this is measured">${method.map((text) => html`<p class="hint"><${Prose} text=${text} /></p>`)}<//>
  `;
}

function Release({ question, verdict, stale, notices, columns, guardrails, more }) {
  const charted = guardrails.filter(({ chart }) => chart);
  return html`
    <section class="card hero">
      <p class="question">${question}</p>
      <${Answer} ...${verdict} stale=${stale} />
    </section>
    <${Section} title="Guardrails" hint="What broke comes first. ${GAUGE_HINT}" id="guardrails">
      <div class="card"><${Rows} rows=${guardrails.map(({ row }) => row)} columns=${columns} head=${html`<${Head} columns=${columns} figures />`} /></div>
      ${more && html`<p class="hint">${more}</p>`}
    <//>
    ${notices.map((notice) => html`<${Notice} ...${notice} />`)}
    ${charted.length > 0 && html`
      <${Section} title="Over time">
        <div class="tiles wide">
          ${charted.map(({ row, about, chart }) => html`
            <div class="card padded"><h3><bdi>${row.name}</bdi></h3><p class="hint">${about}</p><${Chart} chart=${chart} label=${about} height=${230} /></div>
          `)}
        </div>
      <//>
    `}
  `;
}
