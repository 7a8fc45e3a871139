// npm run soak [-- --minutes N --save]; docs/performance.md has the method.
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { writeProject } from '../project.ts';
import { withRender } from '../render.ts';
import { writeSection } from '../report.ts';
import { BOTH_CORES, family, median, megabytes, type Testbed, withTestbed } from '../testbed.ts';
import { QUIET } from '../throughput.ts';
import { Pages } from './pages.ts';
import { Traffic, WrongAnswer } from './traffic.ts';

const { values } = parseArgs({
  options: { minutes: { type: 'string', default: '15' }, save: { type: 'boolean', default: false } },
});
const minutes = Math.min(Number(values.minutes), 60);
const VISITORS = 16;
/** A request may break only if it was under way this near to a kill. */
const KILL_MARGIN_MS = 1000;
/** With no grace and no stale copies, an outdated answer is always a wrong one. */
const OVERLAY =
  '/farms { /* { /cache { /gracePeriod "0" /serveStaleOnError "0" /tagHeader "Surrogate-Key" /maxSize "400M" } } }';

interface Samples {
  readonly name: string;
  readonly pid: number;
  readonly memory: number[];
  readonly descriptors: number[];
}

/** The first fifth of the run is for warming up. */
function summarize(samples: readonly Samples[]): { table: string; grows: boolean } {
  const fifths = (series: number[]): number[] =>
    [1, 2, 3, 4].map((part) =>
      Math.round(median(series.slice((part * series.length) / 5, ((part + 1) * series.length) / 5))),
    );
  const rows = samples.flatMap(({ name, memory, descriptors }) => [
    { title: `${name}: resident MB`, series: fifths(memory), slack: 0 },
    { title: `${name}: open files`, series: fifths(descriptors), slack: 15 },
  ]);
  return {
    grows: rows.some(({ series, slack }) => (series.at(-1) ?? 0) > 1.15 * (series[0] ?? 0) + slack),
    table: `| Median in each fifth of the run | 2nd | 3rd | 4th | 5th |
| --- | ---: | ---: | ---: | ---: |
${rows.map(({ title, series }) => `| ${title} | ${series.join(' | ')} |`).join('\n')}`,
  };
}

async function soak(testbed: Testbed, pages: Pages, renderPort: number): Promise<string> {
  const { folder } = writeProject(testbed, 'site', renderPort);
  testbed.write('site/dispatchd.any', OVERLAY);
  const flags = ['--workers', '2', '--memory', '64M', '--admin', '127.0.0.1:0', ...QUIET];
  const server = await testbed.dispatchd(BOTH_CORES, folder, flags);
  // Only the other worker is ever killed, so that a leak has the whole run in which to show.
  const survivor = family(server.pid)[1] ?? 0;
  const traffic = new Traffic(server.port, pages);
  const counts = { reloads: 0, kills: 0, brokenByKills: 0, wrong: 0 };
  const end = Date.now() + minutes * 60_000;
  let killedAt = 0;

  const every = async (pauseMs: number, step: () => unknown): Promise<void> => {
    while (Date.now() + pauseMs < end) {
      if (pauseMs > 0) await sleep(pauseMs);
      const startedAt = Date.now();
      try {
        await step();
      } catch (error) {
        if (!(error instanceof WrongAnswer) && startedAt < killedAt + KILL_MARGIN_MS) counts.brokenByKills++;
        else if (counts.wrong++ < 10) console.error(`${error}`);
      }
    }
  };
  const kill = (): void => {
    const victim = family(server.pid).find((pid) => pid !== server.pid && pid !== survivor);
    killedAt = Date.now();
    if (victim && process.kill(victim, 'SIGKILL')) counts.kills++;
  };
  const samples = Object.entries({ Primary: server.pid, 'The worker that was never killed': survivor }).map(
    ([name, pid]): Samples => ({ name, pid, memory: [], descriptors: [] }),
  );
  const sample = (): void => {
    for (const { pid, memory, descriptors } of samples) {
      memory.push(megabytes(pid, 'VmRSS'));
      descriptors.push(readdirSync(`/proc/${pid}/fd`).length);
    }
  };
  await Promise.all([
    ...Array.from({ length: VISITORS }, () => every(0, () => traffic.visit())),
    every(10, () => traffic.sendOddRequest()),
    every(50, () => traffic.activate()),
    every(47_000, () => traffic.deleteSection()),
    every(7000, () => process.kill(server.pid, 'SIGHUP') && counts.reloads++),
    every(20_000, kill),
    every(1000, sample),
  ]);
  await traffic.close();

  const { table, grows } = summarize(samples);
  if (grows || counts.wrong > 0) process.exitCode = 1;
  const { requests, hits, oddRequests, flushes, deletes } = traffic.counts;
  const whole = (count: number): string => count.toLocaleString('en');
  return `In ${minutes} minutes there were ${whole(requests)} requests (${whole(hits)} hits), ${whole(oddRequests)} odd requests, ${whole(flushes)} Activates, ${deletes} Deletes,
${pages.hangs} hangs of the render, ${counts.reloads} reloads and ${counts.kills} kills. Wrong, outdated or failed answers: ${counts.wrong}. Requests that a kill broke off: ${counts.brokenByKills}.

${table}`;
}

const pages = new Pages();
const summary = await withTestbed((testbed) => withRender(pages.render, ({ port }) => soak(testbed, pages, port)));
console.log(summary);
if (values.save) writeSection('performance.md', 'soak', summary);
