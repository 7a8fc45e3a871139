// npm run soak [-- --minutes N --save]; docs/performance.md has the method.
import { readdirSync } from 'node:fs';
import type { RequestListener } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { gunzipSync } from 'node:zlib';
import { Pool } from 'undici';
import { withRender } from './render.ts';
import { writeSection } from './report.ts';
import { dispatcherAny } from './site.ts';
import { BOTH_CORES, family, median, megabytes, type Testbed, withTestbed } from './testbed.ts';
import { QUIET } from './throughput.ts';

const { values } = parseArgs({
  options: { minutes: { type: 'string', default: '10' }, save: { type: 'boolean', default: false } },
});
const minutes = Math.min(Number(values.minutes), 60);
const PAGES = 2000;
const VISITORS = 16;
const KILL_EVERY_MS = 20_000;
/** A request may break only if it was under way this near to a kill. */
const KILL_MARGIN_MS = 1000;

const published = new Array<number>(PAGES).fill(1);
const flushed = new Array<number>(PAGES).fill(1);
const counts = { requests: 0, hits: 0, flushes: 0, reloads: 0, kills: 0, brokenByKills: 0, wrong: 0 };
const randomBelow = (limit: number): number => Math.floor(Math.random() ** 3 * limit);
const handleOf = (page: number): string => `/content/site/${page % 10 === 9 ? 'live' : `section-${page % 7}`}/${page}`;

function bodyOf(page: number, version: number): string {
  return `${version} `.padEnd(page % 400 === 50 ? 3_000_000 : 1000 + (page % 30) * 1000, `${page}:${version} `);
}

const render: RequestListener = ({ url = '' }, response) => {
  const page = Number(/(\d+)\.html/.exec(url)?.[1]);
  const body = bodyOf(page, published[page] ?? 0);
  const headers = { 'Content-Type': 'text/html', ...(page % 50 !== 0 && { 'Surrogate-Key': handleOf(page) }) };
  setTimeout(() => response.writeHead(200, headers).end(body), page % 5);
};

async function soak(testbed: Testbed, renderPort: number): Promise<string> {
  const config = testbed.write(
    'dispatcher.any',
    dispatcherAny(renderPort, 'docroot', '/tagHeader "Surrogate-Key" /maxSize "40M"'),
  );
  const server = await testbed.dispatchd(BOTH_CORES, config, [
    '--workers',
    '2',
    '--memory',
    '32M',
    '--compress',
    '--admin',
    '127.0.0.1:0',
    ...QUIET,
  ]);
  await sleep(2000);
  // Only the other worker is ever killed, so that a leak has the whole run in which to show.
  const survivor = family(server.pid)[1] ?? 0;
  const pool = new Pool(`http://127.0.0.1:${server.port}`, { headersTimeout: 30_000, bodyTimeout: 30_000 });
  const end = Date.now() + minutes * 60_000;
  let killedAt = 0;

  const every = async (pauseMs: number, step: () => unknown): Promise<void> => {
    while (Date.now() + pauseMs < end) {
      if (pauseMs > 0) await sleep(pauseMs);
      const startedAt = Date.now();
      try {
        await step();
      } catch (error) {
        if (startedAt < killedAt + KILL_MARGIN_MS) counts.brokenByKills++;
        else complain(`${error}`);
      }
    }
  };
  const complain = (problem: string): void => {
    if (counts.wrong++ < 10) console.error(problem);
  };
  const visit = async (): Promise<void> => {
    const page = randomBelow(PAGES);
    const least = flushed[page] ?? 0;
    const headers = { 'X-Dispatcher-Info': '1', 'Accept-Encoding': Math.random() < 0.3 ? 'gzip' : 'identity' };
    // Some connections close, so that a new worker gets its share.
    const answer = await pool.request({
      method: 'GET',
      path: `${handleOf(page)}.html`,
      headers,
      reset: Math.random() < 0.02,
    });
    const bytes = Buffer.from(await answer.body.arrayBuffer());
    const text = (answer.headers['content-encoding'] ? gunzipSync(bytes) : bytes).toString('latin1');
    const version = Number.parseInt(text, 10);
    counts.requests++;
    if (answer.headers['x-cache-info'] === 'cached') counts.hits++;
    if (answer.statusCode === 502 && Date.now() < killedAt + KILL_MARGIN_MS) throw new Error('its fill was killed');
    if (version < least || text !== bodyOf(page, version))
      complain(`page ${page}: ${answer.statusCode}, version ${version} after ${least} was flushed`);
  };
  const publish = async (): Promise<void> => {
    const page = randomBelow(PAGES);
    const version = (published[page] ?? 0) + 1;
    published[page] = version;
    const { statusCode, body } = await pool.request({
      method: 'POST',
      path: '/',
      headers: { 'CQ-Action': 'Activate', 'CQ-Handle': handleOf(page) },
    });
    await body.dump();
    if (statusCode !== 200) throw new Error(`a flush gave ${statusCode}`);
    flushed[page] = version;
    counts.flushes++;
  };
  const kill = (): void => {
    const victim = family(server.pid).find((pid) => pid !== server.pid && pid !== survivor);
    killedAt = Date.now();
    if (victim && process.kill(victim, 'SIGKILL')) counts.kills++;
  };
  const samples = [server.pid, survivor].map((pid) => ({ pid, memory: [] as number[], descriptors: [] as number[] }));
  const sample = (): void => {
    for (const { pid, memory, descriptors } of samples) {
      memory.push(megabytes(pid, 'VmRSS'));
      descriptors.push(readdirSync(`/proc/${pid}/fd`).length);
    }
  };
  const reload = (): unknown => process.kill(server.pid, 'SIGHUP') && counts.reloads++;
  await Promise.all([
    ...Array.from({ length: VISITORS }, () => every(0, visit)),
    every(50, publish),
    every(7000, reload),
    every(KILL_EVERY_MS, kill),
    every(1000, sample),
  ]);
  await pool.destroy();

  // The first fifth is for warming up.
  const fifths = (series: number[]): number[] =>
    [1, 2, 3, 4].map((part) =>
      Math.round(median(series.slice((part * series.length) / 5, ((part + 1) * series.length) / 5))),
    );
  const rows = samples.flatMap(({ memory, descriptors }, index) => {
    const name = index === 0 ? 'Primary' : 'The worker that was never killed';
    return [
      { title: `${name}: resident MB`, series: fifths(memory), slack: 0 },
      { title: `${name}: open files`, series: fifths(descriptors), slack: 15 },
    ];
  });
  const grows = rows.some(({ series, slack }) => (series.at(-1) ?? 0) > 1.15 * (series[0] ?? 0) + slack);
  if (grows || counts.wrong > 0) process.exitCode = 1;
  const [requests, hits, flushes] = [counts.requests, counts.hits, counts.flushes].map((count) =>
    count.toLocaleString('en'),
  );
  return `In ${minutes} minutes: ${requests} requests (${hits} hits), ${flushes} flushes, ${counts.reloads} reloads and ${counts.kills} kills.
Wrong, outdated or failed answers: ${counts.wrong}. Requests that a kill broke off: ${counts.brokenByKills}.

| Median in each fifth of the run | 2nd | 3rd | 4th | 5th |
| --- | ---: | ---: | ---: | ---: |
${rows.map(({ title, series }) => `| ${title} | ${series.join(' | ')} |`).join('\n')}`;
}

const summary = await withTestbed((testbed) => withRender(render, ({ port }) => soak(testbed, port)));
console.log(summary);
if (values.save) writeSection('performance.md', 'soak', summary);
