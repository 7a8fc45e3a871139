// The headline: a project folder and a long tail of pages, beside nginx, Varnish and httpd with the same virtual host.
import { execFileSync } from 'node:child_process';
import { compare, fetchAll, type Pace, rate, type Summary, type Work } from './load.ts';
import { virtualHost, writeProject } from './project.ts';
import { flush } from './render.ts';
import { atLeast, type Report } from './report.ts';
import { type Certificate, startApache, startNginx, startVarnish } from './rivals.ts';
import { PAGE_KB, startOrigin } from './site.ts';
import { BOTH_CORES, family, freePort, megabytes, type Running, SERVER_CORE, type Testbed } from './testbed.ts';
import { QUIET } from './throughput.ts';

const PREFIX = '"/content/site" .. ';
/** The nth most popular page is asked for 1/n as often as the first. */
const zipf = (pages: number): string => `page(${pages} ^ math.random() - 1)`;
const pathOf = (page: number): string => `/content/site/en/section-${page % 200}/page-${page}.html`;
const residentMb = ({ pid }: Running): number => family(pid).reduce((sum, each) => sum + megabytes(each, 'VmRSS'), 0);

function makeCertificate({ folder }: Testbed): Certificate {
  const [cert, key] = [`${folder}/cert.pem`, `${folder}/key.pem`];
  const words = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost'.split(' ');
  execFileSync('openssl', [...words, '-keyout', key, '-out', cert], { stdio: 'ignore' });
  return { cert, key };
}

/** Asks each server for every page, and checks the sizes. */
async function warm(servers: readonly Running[], pages: number, gzip = false): Promise<void> {
  const paths = Array.from({ length: pages }, (_, page) => pathOf(page));
  const isRight = (size: number): boolean => (gzip ? size < 10_000 : PAGE_KB.some((kb) => size === kb * 1024));
  for (const { port } of servers) await fetchAll(port, { paths, gzip }, isRight);
  execFileSync('sync');
}

export async function realSite(testbed: Testbed, report: Report, pace: Pace, pages: number): Promise<void> {
  const origin = await startOrigin(testbed);
  const project = writeProject(testbed, 'site', origin.port);
  const certificate = makeCertificate(testbed);
  const tlsPort = await freePort();
  const tlsFlags = [
    '--tls-listen',
    `127.0.0.1:${tlsPort}`,
    '--tls-cert',
    certificate.cert,
    '--tls-key',
    certificate.key,
  ];
  const dispatchd = {
    ...(await testbed.dispatchd(SERVER_CORE, project.folder, ['--workers', '1', ...QUIET, ...tlsFlags])),
    tlsPort,
  };
  const nginx = await startNginx(testbed, origin.port, { certificate });
  const Varnish = await startVarnish(testbed, origin.port);
  await warm([dispatchd, nginx, Varnish], pages);
  const httpd = await startApache(testbed, project.docroot, virtualHost(project.docroot));
  const [two, all] = [
    { dispatchd, nginx },
    { dispatchd, nginx, Varnish, httpd },
  ];

  const site = `${pages.toLocaleString('en')} pages`;
  const run = async (
    name: string,
    servers: Record<string, Running>,
    work: Work,
    least?: number,
  ): Promise<Map<string, Summary>> => {
    const results = await compare(testbed, servers, work, pace);
    report.comparisons.set(`${site}: ${name}`, results);
    if (least)
      report.targets.push(
        atLeast(`${site}: ${name}`, least, rate(results, 'dispatchd') / rate(results, 'nginx'), 'nginx'),
      );
    return results;
  };
  const popular = { lua: PREFIX + zipf(pages) };

  const few = await run('1,000 of them', two, { lua: `${PREFIX}page(n % 1000)` }, 1);
  const byZipf = await run('Zipf', all, popular, 0.7);
  const p99 = (byZipf.get('dispatchd')?.p99Ms ?? Number.NaN) / (byZipf.get('nginx')?.p99Ms ?? Number.NaN);
  report.targets.push({
    work: `${site}: p99 of Zipf`,
    target: '≤ 5 × nginx',
    measured: `${p99.toFixed(1)} ×`,
    met: p99 <= 5,
  });
  const publishing = setInterval(() => void flush(dispatchd.port, '/content/other/page'), 200);
  await run('Zipf, 5 flushes a second elsewhere', two, popular, 0.6).finally(() => clearInterval(publishing));
  const equally = await run('every page equally', all, { lua: `${PREFIX}page(math.random(${pages}) - 1)` }, 0.5);
  report.hitCosts.set(pages, { memory: few, disk: equally });
  await run('Zipf, short URLs that are rewritten', all, { lua: zipf(pages) });
  await run('Zipf, a campaign parameter that never repeats', two, {
    lua: `${popular.lua} .. "?gclid=" .. run .. "x" .. n`,
  });
  await run('Zipf over TLS', two, { ...popular, tls: true });
  report.memory.set(`${site}, default flags`, residentMb(dispatchd));
  await warm([dispatchd, nginx], pages, true);
  await run('Zipf, gzipped', two, { ...popular, gzip: true });
  await run('misses that are stored', two, { lua: `${PREFIX}page(run * 1000000 + n)` }, 0.35);
  for (const server of [dispatchd, Varnish, httpd]) await server.stop();

  const alone = await testbed.dispatchd(SERVER_CORE, project.anyFile, ['--workers', '1', '--memory', '4G', ...QUIET]);
  await warm([alone, alone], pages);
  await run('`dispatcher.any` alone, Zipf, `--memory 4G`', { dispatchd: alone, nginx }, popular, 1.1);
  report.memory.set(
    `${site} (${Math.round(pages / 102.4).toLocaleString('en')} MB), \`--memory 4G\``,
    residentMb(alone),
  );
  for (const server of [alone, nginx]) await server.stop();

  const pair = {
    dispatchd: await testbed.dispatchd(BOTH_CORES, project.folder, ['--workers', '2', ...QUIET]),
    nginx: await startNginx(testbed, origin.port, { workers: 2 }),
  };
  await warm([pair.dispatchd, pair.dispatchd, pair.nginx], pages);
  await run('Zipf, two workers that share the cores with wrk', pair, popular);
}
