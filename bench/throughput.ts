import { compare, fetchAll, type Pace, rate } from './load.ts';
import { atLeast, type Report } from './report.ts';
import { startNginx, startVarnish } from './rivals.ts';
import { dispatcherAny, type Kind, pathsOf, SIZES, startOrigin } from './site.ts';
import { SERVER_CORE, type Testbed } from './testbed.ts';

const ONE_WORKER = ['--workers', '1', '--memory', '2G', '--compress'];
export const QUIET = ['--log-level', 'error'];

const WORK: readonly [Kind, string][] = [
  ['small', 'Hit, 1 KB'],
  ['zipped', 'Hit, 30 KB gzipped'],
  ['large', 'Hit, 1 MB'],
  ['live', 'Uncacheable, 1 KB'],
];

/** `dispatcher.any` alone and 1,000 URLs of one size each, beside nginx and Varnish. */
export async function throughput(testbed: Testbed, report: Report, pace: Pace): Promise<void> {
  const origin = await startOrigin(testbed);
  const config = testbed.write('dispatcher.any', dispatcherAny(origin.port, 'docroot'));
  const dispatchd = await testbed.dispatchd(SERVER_CORE, config, [...ONE_WORKER, ...QUIET]);
  const servers = {
    dispatchd,
    nginx: await startNginx(testbed, origin.port),
    Varnish: await startVarnish(testbed, origin.port),
  };
  for (const [kind, title] of WORK) {
    const work = { paths: pathsOf(kind), gzip: kind === 'zipped' };
    const isRight = (size: number): boolean =>
      work.gzip ? size > 1000 && size < SIZES[kind] / 2 : size === SIZES[kind];
    // Twice: the first pass fills each cache, and the second checks its hits.
    for (const { port } of [...Object.values(servers), ...Object.values(servers)]) await fetchAll(port, work, isRight);
    report.comparisons.set(title, await compare(testbed, servers, work, pace));
  }
}

export async function logging(testbed: Testbed, report: Report, pace: Pace): Promise<void> {
  const config = testbed.write('dispatcher.any', dispatcherAny((await startOrigin(testbed)).port, 'docroot'));
  const off = await testbed.dispatchd(SERVER_CORE, config, [...ONE_WORKER, ...QUIET]);
  const on = await testbed.dispatchd(SERVER_CORE, config, [...ONE_WORKER, '--log', `${testbed.folder}/requests.log`]);
  const results = await compare(testbed, { off, on }, { paths: pathsOf('small') }, pace);
  report.targets.push(
    atLeast('Hit, 1 KB, logged to a file', 0.85, rate(results, 'on') / rate(results, 'off'), 'unlogged'),
  );
}
