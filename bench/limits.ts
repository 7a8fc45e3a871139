import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { request } from 'undici';
import { fetchAll, measure } from './load.ts';
import { flush, withRender } from './render.ts';
import type { Report } from './report.ts';
import { dispatcherAny, startOrigin } from './site.ts';
import { BOTH_CORES, family, median, megabytes, type Running, SERVER_CORE, type Testbed } from './testbed.ts';
import { QUIET } from './throughput.ts';

const MEMORY_MB = 64;
const ALLOWANCE_MB = 100;

export function stampede(testbed: Testbed, report: Report): Promise<void> {
  return withRender(
    (_, response) => setTimeout(() => response.end('page'), 2000),
    async (render) => {
      const config = testbed.write('dispatcher.any', dispatcherAny(render.port, 'docroot'));
      const { port } = await testbed.dispatchd(BOTH_CORES, config, ['--workers', '2', ...QUIET]);
      await sleep(1000);
      const visit = async (): Promise<string> => (await request(`http://127.0.0.1:${port}/content/a.html`)).body.text();
      const pages = await Promise.all(Array.from({ length: 1000 }, visit));
      const met = render.requests === 1 && pages.every((page) => page === 'page');
      report.targets.push({
        work: '1,000 concurrent misses on one URL, 2 workers',
        target: '1 render',
        measured: `${render.requests}`,
        met,
      });
    },
  );
}

export async function flushCost(testbed: Testbed, report: Report): Promise<void> {
  const origin = await startOrigin(testbed);
  const pageAt = (index: number): string => `/content/site/small/section-${Math.floor(index / 100)}/page-${index}`;
  const sites: { port: number; times: number[] }[] = [];
  for (const count of [1000, 100_000]) {
    const config = testbed.write(`${count}.any`, dispatcherAny(origin.port, `docroot-${count}`));
    const { port } = await testbed.dispatchd(SERVER_CORE, config, ['--workers', '1', '--memory', '1G', ...QUIET]);
    const paths = Array.from({ length: count }, (_, index) => `${pageAt(index)}.html`);
    // The second pass brings them into the memory tier.
    await fetchAll(port, { paths: [...paths, ...paths] });
    sites.push({ port, times: [] });
  }
  execFileSync('sync');
  for (let index = 0; index < 1000; index += 3)
    for (const { port, times } of sites) times.push(await flush(port, pageAt(index)));
  const [few = 0, many = 0] = sites.map(({ times }) => median(times));
  const measured = `${(many / few).toFixed(2)} × (${many.toFixed(2)} ms)`;
  report.targets.push({
    work: 'Flush of one page, 100,000 files cached',
    target: '< 2 × with 1,000',
    measured,
    met: many < 2 * few,
  });
}

async function bounded(
  testbed: Testbed,
  report: Report,
  work: string,
  renderPort: number,
  strain: (server: Running) => Promise<void>,
): Promise<void> {
  const config = testbed.write('dispatcher.any', dispatcherAny(renderPort, `docroot-${renderPort}`));
  const server = await testbed.dispatchd(SERVER_CORE, config, [
    '--workers',
    '1',
    '--memory',
    `${MEMORY_MB}M`,
    ...QUIET,
  ]);
  await strain(server);
  const peak = megabytes(family(server.pid)[1] ?? server.pid, 'VmHWM');
  const limit = MEMORY_MB + ALLOWANCE_MB;
  report.targets.push({
    work,
    target: `< ${limit} MB with \`--memory ${MEMORY_MB}M\``,
    measured: `${Math.round(peak)} MB`,
    met: peak < limit,
  });
  await server.stop();
}

async function sendTwoGigabytes(response: ServerResponse): Promise<void> {
  const chunk = Buffer.alloc(2 ** 20, 'x');
  response.writeHead(200, { 'Content-Length': 2 ** 31 });
  for (let sent = 0; sent < 2048; sent++) if (!response.write(chunk)) await once(response, 'drain');
  response.end();
}

export function largeFile(testbed: Testbed, report: Report): Promise<void> {
  const readSlowly = async ({ port }: Running): Promise<void> => {
    // As a miss, and as a hit: ten seconds at about 1 MB/s, then the rest at full speed.
    for (let pass = 0; pass < 2; pass++) {
      const slowUntil = Date.now() + 10_000;
      let size = 0;
      for await (const chunk of (await request(`http://127.0.0.1:${port}/content/film.bin`)).body) {
        size += chunk.length;
        if (Date.now() < slowUntil) await sleep(chunk.length / 1000);
      }
      if (size !== 2 ** 31) throw new Error(`only ${size} bytes came`);
    }
  };
  return withRender(
    (_, response) => void sendTwoGigabytes(response),
    ({ port }) => bounded(testbed, report, 'Peak memory of a worker, a 2 GB file to a slow reader', port, readSlowly),
  );
}

export async function manyUrls(testbed: Testbed, report: Report): Promise<void> {
  const { port } = await startOrigin(testbed);
  await bounded(
    testbed,
    report,
    'Peak memory of a worker, a million distinct URLs (100,000 of them cached)',
    port,
    async (server) => {
      const cached = Array.from({ length: 100_000 }, (_, index) => `/content/site/small/${index % 1000}/${index}.html`);
      await fetchAll(server.port, { paths: [...cached, ...cached] });
      const work = { paths: ['/content/site/live/#.html', '/content/site/small/a.html?q=#'], distinct: true };
      for (let sent = cached.length, runs = 0; sent < 1_000_000; runs++) {
        if (runs === 60) throw new Error('a million requests took too long');
        sent += (await measure(testbed, server, work, 10)).requests;
      }
    },
  );
}
