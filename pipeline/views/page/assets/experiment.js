// The view of one experiment.

import { Chart } from "./chart.js";
import { Answer, Badge, Facts, Icon, Notice, Prose, Section } from "./parts.js";
import { html, useState } from "./preact.js";
import { Scores, scoresRange } from "./scores.js";

const FEW_SEGMENTS = 12; // rows that show without being asked for

export function Experiment({ question, verdict, stale, facts, notices, arms, legend, checks, remarks, phases, decisions }) {
  const scoresOf = ({ metrics }) => metrics.flatMap(({ score, early, early_first }) => [score, ...(early_first ? early.map(indented) : [])]);
  const range = scoresRange(arms.flatMap(scoresOf));
  return html`
    <section class="card hero split">
      <div><p class="question">${question}</p><${Answer} ...${verdict} stale=${stale} /></div>
      <${Facts} facts=${facts} />
    </section>
    ${notices.map((notice) => html`<${Notice} ...${notice} />`)}
    ${arms.map((arm) => html`
      <section class="card scorecard ${stale ? "is-stale" : ""}" key=${arm.arm}>
        <header>
          <h2><bdi>${arm.arm}</bdi> <span>against <bdi>${arm.control}</bdi></span></h2>
          <${Badge} ...${arm.verdict.badge} />
          <span class="hint">${arm.verdict.note}</span>
          ${arm.verdict.text && html`<p><${Prose} text=${arm.verdict.text} /></p>`}
        </header>
        <${Scores} arm=${arm} title="Metric" scores=${scoresOf(arm)} range=${range} />
      </section>
    `)}
    <dl class="legend">${legend.map(([term, meaning]) => html`<div><dt>${term}.</dt> <dd>${meaning}</dd></div>`)}</dl>
    <div class="tiles wide">
      <${Checks} checks=${checks} remarks=${remarks} />
      <${Phases} phases=${phases} decisions=${decisions} />
    </div>
    <${OverTime} arms=${arms} />
    <${Breakdown} arms=${arms} of="segments" title="Segments" column="Segment" few=${FEW_SEGMENTS}
      hint="The same comparison within groups of users. They decide nothing, and what they find allows for how many there are." />
    <${Breakdown} arms=${arms} of="early" title="Early looks" column="Time since exposure" few=${0}
      hint="Users are also compared before their window ends, so that harm shows sooner. A gain here is no reason to ship." />
  `;
}

const indented = (score) => ({ ...score, indented: true });

const Checks = ({ checks, remarks }) => html`
  <section class="card padded" id="checks">
    <h2>Data checks</h2>
    <ul>
      ${checks.map(({ badge, text }) => html`
        <li class="check ${badge.tone}">
          <span role="img" aria-label=${badge.tone === "good" ? "Passed" : "Failed"}><${Icon} tone=${badge.tone} /></span>
          <p><strong>${badge.label}.</strong> <${Prose} text=${text} /></p>
        </li>
      `)}
    </ul>
    ${remarks.map((text) => html`<p class="hint"><${Prose} text=${text} /></p>`)}
  </section>
`;

const Phases = ({ phases, decisions }) => html`
  <section class="card padded" id="phases">
    <h2>Phases</h2>
    <p class="hint">How new users are divided among the arms.</p>
    <ul>
      ${phases.map(({ title, text, shares }) => html`
        <li>
          <strong>${title}</strong> <span class="hint">${text}</span>
          ${shares && html`<span class="shares" aria-hidden="true">${shares.map((share) => html`<i style=${{ flexGrow: share }} hidden=${!share} />`)}</span>`}
        </li>
      `)}
    </ul>
    ${decisions.length > 0 && html`
      <h2>Verdicts so far</h2>
      <ul>${decisions.map(({ badge, text, note }) => html`<li><${Badge} ...${badge} /> <bdi>${text}</bdi> <span class="hint">${note}</span></li>`)}</ul>
    `}
  </section>
`;

// For each metric of each arm that has some, its part called `of`.
const partsOf = (arms, of) =>
  arms.flatMap((arm) =>
    arm.metrics
      .filter((metric) => metric[of] && metric[of].length !== 0)
      .map((metric) => ({ arm, part: metric[of], name: `${metric.score.name.text}${arms.length > 1 ? ` in ${arm.arm}` : ""}` })),
  );

function OverTime({ arms }) {
  const charts = partsOf(arms, "chart");
  return charts.length > 0 && html`
    <${Section} id="over-time" title="Over time" hint="Each interval narrows as users finish their window.">
      <div class="tiles">
        ${charts.map(({ name, part }) => html`
          <div class="card padded" key=${name}><h3><bdi>${name}</bdi></h3><${Chart} chart=${part} label=${name} height=${220} /></div>
        `)}
      </div>
    <//>
  `;
}

function Breakdown({ arms, of, title, column, hint, few }) {
  const tables = partsOf(arms, of);
  const table = ({ arm, name, part }, i) => html`
    <${Foldable} key=${name} name=${name} opened=${!i && part.length <= few}>
      <${Scores} arm=${arm} title=${column} scores=${part} range=${scoresRange(part)} />
    <//>
  `;
  return tables.length > 0 && html`<${Section} id=${of} title=${title} hint=${hint}><div class="card">${tables.map(table)}</div><//>`;
}

// What is folded away is not drawn, since an experiment can have thousands of segments.
function Foldable({ name, opened, children }) {
  const [open, setOpen] = useState(opened);
  return html`
    <details class="foldable" open=${open} onToggle=${(event) => setOpen(event.target.open)}>
      <summary><bdi>${name}</bdi></summary>
      ${open && children}
    </details>
  `;
}
