export const MARKUP = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>dispatchd status</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="uplot.css">
<link rel="stylesheet" href="status.css">
<header><h1>dispatchd</h1><span id="state" class="badge" role="status">connecting</span><span id="about" class="soft"></span><label class="soft">Show <select id="span"><option value="300">5 minutes<option value="3600">1 hour</select></label><a href="metrics">Metrics</a></header>
<p id="reload" class="soft"></p>
<main>
  <section class="tile"><h2>Hit ratio</h2><b id="ratio">–</b><p id="ratio-note" class="soft"></p></section>
  <section class="tile"><h2>Requests a second</h2><b id="rate">–</b><p id="rate-note" class="soft"></p></section>
  <section class="tile"><h2>On disk</h2><b id="disk">–</b><p id="disk-note" class="soft"></p></section>
  <section class="tile"><h2>In memory</h2><b id="memory">–</b><p id="memory-note" class="soft"></p></section>

  <section class="half"><h2>Requests a second</h2><div id="traffic" role="img" aria-label="Requests a second, by outcome"></div></section>
  <section class="half"><h2>Hit ratio</h2><div id="ratios" role="img" aria-label="Hit ratio over time"></div></section>
  <section class="half"><h2>5xx answers a second</h2><div id="errors" role="img" aria-label="Server errors over time"></div></section>
  <section class="half"><h2>Waiting for a render</h2><div id="queue" role="img" aria-label="The render queue over time"></div></section>

  <section class="whole"><h2><label for="url">Explain a URL</label></h2>
    <form id="ask"><input id="url" placeholder="/content/site/en.html, or a whole URL" required spellcheck="false"><button>Explain</button></form>
    <p class="soft">The URL is tried as a GET without cookies. The lists on this page leave out parameter values and cut URLs at 200 characters, so add what is missing.</p>
    <table aria-live="polite"><tbody id="story"></tbody></table>
  </section>

  <section class="half"><h2>Renders</h2><table><thead><tr><th>Render<th>State<th class="number">In flight<th class="number">Queued<th class="number">Score<tbody id="renders"></table></section>
  <section class="half"><h2>Recent flushes</h2><table><thead><tr><th>Time<th>Action<th>Handle<th class="number">Deleted<tbody id="flushes"></table></section>
  <section class="whole" id="cdn-section" hidden><h2>CDN purges</h2><table><thead><tr><th>CDN<th>State<th class="number">Keys queued<th class="number">Keys purged<tbody id="cdns"></table></section>
  <section class="whole"><h2>URLs that miss most</h2><table><thead><tr><th>URL<th>Why<th class="number">Count<tbody id="misses"></table></section>
  <section class="half"><h2>URLs that are blocked most</h2><table><thead><tr><th>URL<th class="number">Count<tbody id="blocked-urls"></table></section>
  <section class="half"><h2>Rules that block most</h2><table><thead><tr><th>Rule<th>Place<th class="number">Count<tbody id="blocks"></table></section>
</main>
<script src="uplot.js"></script>
<script type="module" src="status.js"></script>
</html>
`;

export const STYLES = `
:root { color-scheme: light dark; --page: #f3f5f7; --card: #fff; --ink: #1b2730; --soft: #5c6b76; --line: #e1e6ea;
  --hit: #0b8a6a; --miss: #e08a00; --none: #5b7fc7; --blocked: #cf3f4f; }
@media (prefers-color-scheme: dark) { :root { --page: #10161b; --card: #19222a; --ink: #e4ebf0; --soft: #95a5b1; --line: #2a3640;
  --hit: #3ecf9f; --miss: #f5b041; --none: #86a8ee; --blocked: #f2788a; } }
* { box-sizing: border-box; }
body { margin: 0 auto; max-width: 76rem; padding: 1rem; font: 15px/1.45 system-ui, sans-serif; background: var(--page); color: var(--ink); }
header { display: flex; flex-wrap: wrap; align-items: baseline; gap: .25rem .75rem; margin-bottom: 1rem; }
header label { margin-left: auto; }
header a { color: var(--none); }
h1 { margin: 0; font-size: 1.5rem; }
h2 { margin: 0 0 .5rem; font-size: .95rem; }
p { margin: 0; }
main { display: grid; grid-template-columns: repeat(4, minmax(0, 1fr)); gap: .75rem; }
section { padding: .9rem 1rem; border: 1px solid var(--line); border-radius: 10px; background: var(--card); }
.half { grid-column: span 2; }
.whole { grid-column: 1 / -1; }
@media (max-width: 46rem) { main { grid-template-columns: repeat(2, minmax(0, 1fr)); } }
.tile h2 { margin: 0; font-weight: 500; color: var(--soft); }
.tile b { font-size: 1.9rem; font-weight: 600; }
.soft, .faint, th { color: var(--soft); font-weight: 400; font-size: .85rem; }
.faint { font-size: inherit; }
.good { color: var(--hit); }
.bad { color: var(--blocked); }
.badge { padding: 0 .6rem; border: 1px solid; border-radius: 1rem; font-size: .85rem; }
#reload:not(:empty) { margin-bottom: .75rem; overflow-wrap: anywhere; }
.u-legend { font-size: .85rem; }
.u-legend th, .u-legend td { border: 0; }
.u-legend .u-series:first-child { display: none; }
tr[tabindex] { cursor: pointer; }
tr[tabindex]:hover, tr[tabindex]:focus { background: var(--page); }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .6rem .3rem 0; text-align: left; vertical-align: baseline; }
td { border-top: 1px solid var(--line); }
.number { padding-inline: .6rem 0; text-align: right; white-space: nowrap; }
.code { font-family: ui-monospace, monospace; font-size: .85rem; overflow-wrap: anywhere; }
.place { min-width: 7rem; overflow-wrap: anywhere; }
form { display: flex; gap: .5rem; margin-bottom: .5rem; }
input, button { padding: .45rem .7rem; border: 1px solid var(--line); border-radius: 6px; font: inherit; }
input { flex: 1; min-width: 0; background: var(--page); color: inherit; }
button { border: 0; background: var(--ink); color: var(--card); cursor: pointer; }
`;
