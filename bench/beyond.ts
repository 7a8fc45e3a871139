import { request } from 'undici';
import { compare, fetchAll, type Pace, rate } from './load.ts';
import { flush, withRender } from './render.ts';
import { atLeast, type Report } from './report.ts';
import { dispatcherAny, pathsOf, startOrigin } from './site.ts';
import { BOTH_CORES, freePort, percentile, type Running, SERVER_CORE, type Testbed } from './testbed.ts';
import { QUIET } from './throughput.ts';

const TAGS = '/tagHeader "Surrogate-Key"';
const FRAGMENT = '/content/site/fragments/offer';

function startNode(
  testbed: Testbed,
  cores: string,
  name: string,
  renderPort: number,
  cache: string,
  flags: readonly string[] = [],
): Promise<Running> {
  return testbed.dispatchd(cores, testbed.write(`${name}.any`, dispatcherAny(renderPort, name, cache)), [
    '--workers',
    '1',
    ...QUIET,
    ...flags,
  ]);
}

export async function taggedHits(testbed: Testbed, report: Report, pace: Pace): Promise<void> {
  const { port } = await startOrigin(testbed);
  const servers = {
    plain: await startNode(testbed, SERVER_CORE, 'plain', port, ''),
    tagged: await startNode(testbed, SERVER_CORE, 'tagged', port, TAGS),
  };
  const work = { paths: pathsOf('small') };
  await fetchAll(servers.tagged.port, work);
  // With a flush newer than the pages on record, their tags do have to be looked at.
  await flush(servers.tagged.port, '/content/unrelated');
  const results = await compare(testbed, servers, work, pace);
  report.targets.push(
    atLeast('Hit, 1 KB, with three tags', 0.9, rate(results, 'tagged') / rate(results, 'plain'), 'untagged'),
  );
}

export function precision(testbed: Testbed, report: Report): Promise<void> {
  const paths = Array.from({ length: 10_000 }, (_, index) => `/content/site/pages/${index % 100}/${index}.html`);
  return withRender(
    ({ url = '' }, response) => {
      const usesFragment = Number(/(\d+)\.html/.exec(url)?.[1]) % 500 === 0;
      response
        .writeHead(200, { 'Surrogate-Key': `${url.replace('.html', '')} ${usesFragment ? FRAGMENT : ''}` })
        .end('page');
    },
    async (render) => {
      const rendersAfterPublish = async (name: string, cache: string): Promise<number> => {
        const { port } = await startNode(testbed, SERVER_CORE, name, render.port, cache);
        await fetchAll(port, { paths });
        await flush(port, FRAGMENT);
        render.requests = 0;
        await fetchAll(port, { paths });
        return render.requests;
      };
      const [tagged, plain] = [await rendersAfterPublish('tagged', TAGS), await rendersAfterPublish('plain', '')];
      const work = 'Renders after publishing a fragment that 20 of 10,000 pages use';
      report.targets.push({
        work,
        target: '20 with tags',
        measured: `${tagged}; ${plain.toLocaleString('en')} with statfiles`,
        met: tagged === 20,
      });
    },
  );
}

export function fleetLatency(testbed: Testbed, report: Report): Promise<void> {
  let version = 0;
  return withRender(
    (_, response) => response.end(`${version}`),
    async (render) => {
      const port = await freePort();
      await testbed.start(BOTH_CORES, port, [
        'redis-server',
        '--bind',
        '127.0.0.1',
        '--port',
        `${port}`,
        '--save',
        '',
        '--dir',
        testbed.folder,
      ]);
      const nodes = await Promise.all(
        ['a', 'b', 'c'].map((name) =>
          startNode(testbed, BOTH_CORES, name, render.port, '', ['--fleet', `redis://127.0.0.1:${port}`]),
        ),
      );
      const seesNewVersion = async (node: Running): Promise<void> => {
        for (
          let tries = 0;
          (await (await request(`http://127.0.0.1:${node.port}/content/a.html`)).body.text()) !== `${version}`;
          tries++
        ) {
          if (tries === 100_000) throw new Error('a flush never arrived');
        }
      };
      const times: number[] = [];
      for (; version < 550; ) {
        await Promise.all(nodes.map(seesNewVersion));
        version++;
        const startedAt = performance.now();
        await flush(nodes[version % 3]?.port ?? 0, '/content/a');
        await Promise.all(nodes.map(seesNewVersion));
        times.push(performance.now() - startedAt);
      }
      // The first 50 warm up.
      const p99 = percentile(times.slice(50), 0.99);
      const measured = `${p99.toFixed(0)} ms (median ${percentile(times.slice(50), 0.5).toFixed(0)} ms)`;
      report.targets.push({
        work: 'From a flush until all of three nodes serve the new page, p99',
        target: '< 50 ms',
        measured,
        met: p99 < 50,
      });
    },
  );
}

export async function cdnKeys(testbed: Testbed, report: Report, pace: Pace): Promise<void> {
  const { port } = await startOrigin(testbed);
  const cdn = `/cdn { /edge { /type "purge" /url "http://127.0.0.1:${port}/" } }`;
  const servers = {
    plain: await startNode(testbed, SERVER_CORE, 'plain', port, ''),
    keyed: await startNode(testbed, SERVER_CORE, 'keyed', port, cdn),
  };
  const results = await compare(testbed, servers, { paths: pathsOf('small') }, pace);
  report.targets.push(
    atLeast('Hit, 1 KB, with surrogate keys', 0.95, rate(results, 'keyed') / rate(results, 'plain'), 'without'),
  );
}

export function keptStatuses(testbed: Testbed, report: Report, pace: Pace): Promise<void> {
  const paths = pathsOf('small');
  return withRender(
    ({ url = '' }, response) =>
      void response
        .writeHead(url.includes('missing') ? 404 : 200, { 'Content-Type': 'text/html' })
        .end('x'.repeat(1024)),
    async (render) => {
      const server = await startNode(testbed, SERVER_CORE, 'kept', render.port, '/statusTTL { /404 "3600" }');
      const missing = { paths: paths.map((path) => path.replace('page-', 'missing-')), areMissing: true };
      const results = await compare(testbed, { hits: server, kept: { ...server, work: missing } }, { paths }, pace);
      report.targets.push(atLeast('A kept 404', 0.95, rate(results, 'kept') / rate(results, 'hits'), 'a hit'));
    },
  );
}
