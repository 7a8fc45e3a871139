// What visitors notice of the largest flushes.
import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { fetchAll } from './load.ts';
import { flush } from './render.ts';
import type { Report } from './report.ts';
import { dispatcherAny, startOrigin } from './site.ts';
import { BOTH_CORES, megabytes, type Running, type Testbed } from './testbed.ts';
import { QUIET } from './throughput.ts';

const FILES = 300_000;
const BURST = 2000;
const WATCHED = '/content/site/page/watched.html';
const pageAt = (index: number): string => `/content/site/small/section-${index % 300}/page-${index}`;

/** It has a thread of its own, so that sending the flushes does not delay it. It reports its slowest hit when told to. */
const VISITOR = `
  const { parentPort, workerData } = require('node:worker_threads');
  const http = require('node:http');
  const agent = new http.Agent({ keepAlive: true });
  const get = () => new Promise((done) => http.get(workerData, { agent }, (reply) => reply.resume().on('end', done)));
  let slowestMs = 0;
  parentPort.on('message', () => parentPort.postMessage(slowestMs));
  (async () => {
    for (let count = 0; count < 100; count++) await Promise.all([get(), get()]);
    parentPort.postMessage(0);
    for (;;) {
      const startedAt = performance.now();
      await Promise.all([get(), get()]);
      slowestMs = Math.max(slowestMs, performance.now() - startedAt);
      await new Promise((done) => setTimeout(done, 2));
    }
  })();`;

async function observe(server: Running, report: Report, work: string, strain: () => Promise<unknown>): Promise<void> {
  const visitor = new Worker(VISITOR, { eval: true, workerData: `http://127.0.0.1:${server.port}${WATCHED}` });
  const hear = (): Promise<number> => new Promise((resolve) => visitor.once('message', resolve));
  await hear();
  const before = megabytes(server.pid, 'VmRSS');
  let growth = 0;
  const sampler = setInterval(() => {
    growth = Math.max(growth, megabytes(server.pid, 'VmRSS') - before);
  }, 20);
  await strain().finally(() => clearInterval(sampler));
  visitor.postMessage('report');
  const slowestMs = await hear();
  await visitor.terminate();
  report.targets.push(
    {
      work: `Slowest hit during ${work}`,
      target: '< 100 ms',
      measured: `${slowestMs.toFixed(0)} ms`,
      met: slowestMs < 100,
    },
    {
      work: 'Growth of the primary meanwhile',
      target: '< 50 MB',
      measured: `${growth.toFixed(0)} MB`,
      met: growth < 50,
    },
  );
}

export async function largeFlushes(testbed: Testbed, report: Report): Promise<void> {
  // A statfile of its own keeps the watched page a hit.
  const config = testbed.write(
    'dispatcher.any',
    dispatcherAny((await startOrigin(testbed)).port, 'docroot', '/statfileslevel "3"'),
  );
  const server = await testbed.dispatchd(BOTH_CORES, config, ['--workers', '2', ...QUIET]);
  await fetchAll(server.port, {
    paths: [WATCHED, ...Array.from({ length: FILES }, (_, index) => `${pageAt(index)}.html`)],
  });
  execFileSync('sync');
  await observe(server, report, '2,000 simultaneous flushes, with 300,000 files cached', () =>
    Promise.all(Array.from({ length: BURST }, (_, index) => flush(server.port, pageAt(index)))),
  );
  await observe(server, report, 'a Delete of those files, until the disk is free', async () => {
    await flush(server.port, '/content/site/small', 'Delete');
    while (readdirSync(`${testbed.folder}/docroot/.dispatchd/trash`).length > 0) await sleep(200);
  });
}
