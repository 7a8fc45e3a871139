// URLs and handles are visitors' text, so everything is put on the page as text nodes.
export const SCRIPT = `
const OUTCOMES = ['hit', 'miss', 'none', 'blocked'];
const byId = (id) => document.getElementById(id);
const say = (id, text) => { byId(id).textContent = text; };
const whole = (number) => Math.round(number).toLocaleString('en');
const plural = (number, noun) => whole(number) + ' ' + noun + (number === 1 ? '' : 's');
const add = (items, pick) => items.reduce((sum, item) => sum + (pick(item) ?? 0), 0);
const total = (counts) => add(OUTCOMES, (outcome) => counts[outcome]);
const served = (counts) => total(counts) - (counts.blocked ?? 0);

function size(bytes) {
  const step = Math.max(0, Math.min(4, Math.floor(Math.log2(bytes) / 10)));
  return (bytes / 1024 ** step).toFixed(step && bytes < 10 * 1024 ** step ? 1 : 0) + ' ' + ['B', 'KB', 'MB', 'GB', 'TB'][step];
}

/** Each cell is a text, or a text and its class. A row whose first cell has a URL as its third item opens Explain. Rows that have not changed are left alone, and so is a selection. */
function fill(id, rows, whenEmpty) {
  const body = byId(id);
  const state = JSON.stringify(rows);
  if (body.shown === state) return;
  body.shown = state;
  body.replaceChildren();
  for (const cells of rows.length ? rows : [[[whenEmpty, 'soft']]]) {
    const row = body.insertRow();
    for (const [text, className = ''] of cells.map((cell) => [cell].flat())) {
      const parts = className.includes('code') ? String(text).split(/(?=[/?&])/) : [text];
      const cell = Object.assign(row.insertCell(), { className, colSpan: rows.length ? 1 : 5 });
      cell.append(...parts.flatMap((part) => [part, document.createElement('wbr')]));
    }
    const [, , url] = [cells[0]].flat();
    if (!url) continue;
    const open = () => {
      byId('url').value = url;
      byId('ask').requestSubmit();
      byId('ask').scrollIntoView({ block: 'center' });
    };
    Object.assign(row, { tabIndex: 0, title: 'Explain ' + url, onclick: open, onkeydown: (event) => event.key === 'Enter' && open() });
  }
}

const colour = (name) => () => getComputedStyle(document.body).getPropertyValue('--' + name);
const perSecond = (name) => (points) => add(points, (counts) => counts[name]) / points.length;

/** Each series is a label, a colour, and how to get its value from the counts of some seconds. */
function chart(id, series, unit = '') {
  const axis = { stroke: colour('soft'), grid: { stroke: colour('line'), width: 1 }, ticks: { show: false } };
  const value = (_, number) => (number === null ? '' : number.toLocaleString('en', { maximumFractionDigits: 1 }) + unit);
  const time = (second) => new Date(second * 1000).toTimeString().slice(0, 5);
  const plot = new uPlot({
    width: byId(id).clientWidth, height: 150, cursor: { drag: { x: false } },
    scales: { y: { range: (_, __, most) => [0, unit ? 100 : Math.max(1, most * 1.1)] } },
    axes: [
      { ...axis, size: 28, incrs: [60, 300, 600, 1800], values: (_, seconds) => seconds.map(time) },
      { ...axis, size: 56, values: (_, numbers) => numbers.map((number) => value(_, number)) },
    ],
    series: [{}, ...series.map(([label, name]) => ({ label, stroke: colour(name), width: 2, value }))],
  }, undefined, byId(id));
  new ResizeObserver(() => requestAnimationFrame(() => plot.setSize({ width: byId(id).clientWidth, height: 150 }))).observe(byId(id));
  return (times, steps) => plot.setData([times, ...series.map(([, , pick]) => steps.map(pick))]);
}

const charts = [
  chart('traffic', OUTCOMES.map((outcome) => [outcome === 'none' ? 'uncached' : outcome, outcome, perSecond(outcome)])),
  chart('ratios', [['hits', 'hit', (points) => (add(points, served) ? (100 * add(points, (counts) => counts.hit)) / add(points, served) : null)]], '%'),
  chart('errors', [['5xx', 'blocked', perSecond('5xx')]]),
  chart('queue', [['requests', 'miss', (points) => Math.max(...points.map((counts) => counts.queued ?? 0))]]),
];
/** The counts of each second of the last hour. The server sends only what is new. */
const seconds = new Map();
let since = 0;

function showCharts({ history, now }) {
  const end = Math.floor(now / 1000);
  for (const { second, counts } of history) seconds.set(second, counts);
  for (const second of seconds.keys()) if (second < end - 3600) seconds.delete(second);
  since = end - 3;
  const span = Number(byId('span').value);
  const step = span / 150;
  const before = (time, length) => Array.from({ length }, (_, index) => seconds.get(time - 1 - index) ?? {});
  const times = Array.from({ length: 150 }, (_, index) => end - (end % step) - (149 - index) * step);
  const steps = times.map((time) => before(time, step));
  for (const draw of charts) draw(times, steps);
  say('rate', whole(add(before(end, 5), total) / 5));
}

const urlCell = (url) => [url.replace(/^https?:[/][/]/, ''), 'code', url];

function show(status) {
  const { totals, docroots, fleetConnected } = status;
  Object.assign(byId('state'), { textContent: status.ready ? 'ready' : 'not ready', className: 'badge ' + (status.ready ? 'good' : 'bad') });
  const fleet = fleetConnected === undefined ? '' : fleetConnected ? ' · fleet connected' : ' · fleet unreachable';
  say('about', plural(status.workers, 'worker') + ' · up since ' + new Date(status.startedAt).toLocaleString() + fleet);
  const { at, problem } = status.lastReload ?? {};
  const reload = problem ? 'The last reload failed at ' : 'The configuration was last reloaded at ';
  Object.assign(byId('reload'), { textContent: at ? reload + new Date(at).toLocaleString() + (problem ? ': ' + problem : '.') : '', className: problem ? 'bad' : 'soft' });
  say('ratio', served(totals) ? ((100 * (totals.hit ?? 0)) / served(totals)).toFixed(1) + '%' : '–');
  say('ratio-note', whole(totals.hit ?? 0) + ' of ' + whole(served(totals)) + ' allowed');
  say('rate-note', whole(total(totals)) + ' since the start');
  say('disk', size(add(docroots, (each) => each.bytes)));
  const limit = add(docroots, (each) => each.maxBytes);
  say('disk-note', plural(add(docroots, (each) => each.files), 'file') + (limit ? ' · limit ' + size(limit) + ' · ' + whole(add(docroots, (each) => each.evicted)) + ' evicted' : ''));
  say('memory', size(status.memoryBytes));
  say('memory-note', 'of ' + size(status.memoryLimitBytes) + (status.keptStatuses ? ' · ' + plural(status.keptStatuses, 'answer') + ' kept by /statusTTL' : ''));
  showCharts(status);
  fill('renders', status.renders.map(({ farm, name, address, up, inFlight, queued, scoresMs }) => [
    [farm + '/' + name + ' ' + address, 'code'], up ? ['up', 'good'] : ['down', 'bad'], [inFlight, 'number'], [queued, 'number'],
    [whole(Math.max(...scoresMs.map(([, ms]) => ms))) + ' ms', 'number'],
  ]), 'No farm has a render.');
  fill('flushes', status.flushes.map(({ at, action, handle, deleted, deletedFolders, problem, tagged, outdatedTrees }) => [
    new Date(at).toTimeString().slice(0, 8), action + (tagged ? ', including tagged pages' : '') + (outdatedTrees ? '; /flushRules outdated ' + outdatedTrees.join(', ') : ''), [handle, 'code'], problem ? ['failed', 'number bad'] : [deletedFolders ? (deleted - deletedFolders) + ' and ' + deletedFolders + (deletedFolders === 1 ? ' folder' : ' folders') : deleted, 'number'],
  ]), 'None yet.');
  byId('cdn-section').hidden = status.cdns.length === 0;
  fill('cdns', status.cdns.map(({ farm, name, problem, queued, purgedKeys }) => [
    [farm + '/' + name, 'code'], problem ? [problem, 'bad'] : ['ok', 'good'], [whole(queued), 'number'], [whole(purgedKeys), 'number'],
  ]), '');
  fill('misses', status.misses.map(({ url, why, count }) => [urlCell(url), why, [whole(count), 'number']]), 'None yet.');
  fill('blocked-urls', status.blockedUrls.map(({ url, count }) => [urlCell(url), [whole(count), 'number']]), 'None yet.');
  fill('blocks', status.blocks.map(({ label, place, count }) => [[label, 'code'], [place, 'soft place'], [whole(count), 'number']]), 'None yet.');
}

async function refresh() {
  try {
    show(await (await fetch('status.json?since=' + since, { signal: AbortSignal.timeout(5000) })).json());
  } catch {
    Object.assign(byId('state'), { textContent: 'no answer', className: 'badge bad' });
  }
  setTimeout(refresh, 1000);
}

byId('ask').addEventListener('submit', async (event) => {
  event.preventDefault();
  try {
    const { story } = await (await fetch('explain?' + new URLSearchParams({ url: byId('url').value.trim() }))).json();
    fill('story', story.map(({ topic, text, place, tone }) => [[topic, 'soft'], [text, 'code ' + tone], [place, 'soft place']]));
  } catch {
    fill('story', [], 'The server did not answer.');
  }
});

refresh();
`;
