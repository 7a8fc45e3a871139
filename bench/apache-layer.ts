import { execFileSync } from 'node:child_process';
import { type Lab, median, type Running, SERVER_CORE } from './lab.ts';
import { compare, type Pace, rate } from './load.ts';
import { atLeast, type Report } from './report.ts';
import { dispatcherAny, pathsOf, startOrigin } from './site.ts';
import { QUIET } from './throughput.ts';

const repeat = (count: number, line: (index: number) => string): string =>
  Array.from({ length: count }, (_, index) => line(index)).join('\n');

/** The size and mix of WKND's: 15 SetEnvIfs, 10 rules with 20 conditions, 20 LocationMatches, 40 Header lines. */
function virtualHost(moreRules = ''): string {
  return String.raw`
    DispatcherConfig dispatcher.any
    DispatcherUseProcessedURL On
    <VirtualHost *:80>
      ServerAlias *
      DocumentRoot docroot
      Header add X-Site main
      SetEnvIfExpr "req_novary('Origin') == ''" KIND=none CHECKS=no
      ${repeat(3, (n) => `SetEnvIfExpr "req_novary('X-Preflight-${n}') == '' && %{REQUEST_METHOD} == 'OPTIONS'" KIND=preflight`)}
      ${repeat(2, (n) => `SetEnvIfExpr "req_novary('Origin') -strcmatch 'http${n ? 's' : ''}://%{HTTP_HOST}*'" KIND=same`)}
      SetEnvIfExpr "%{HTTP_HOST} =~ /(.*)/" ASKED=$1
      ${repeat(6, (n) => String.raw`SetEnvIfExpr "env('CHECKS') == 'yes' && req_novary('Origin') =~ m#(https://.*\.partner${n}\.test$)#" FRIEND=yes`)}
      SetEnvIfNoCase ^Origin$ ^(.*)$ FROM=$1
      ${repeat(2, (n) => `Header unset X-Cors-${n}`)}
      ${repeat(6, (n) => `Header always set X-Cors-${n} "%{FROM}e" "expr=reqenv('FRIEND') == 'yes'"`)}
      ${repeat(4, (n) => `Header unset X-Cors-${n} "expr=reqenv('CHECKS') == 'no' || reqenv('FRIEND') == 'no'"`)}
      Header merge Vary Origin
      RequestHeader unset Origin
      <Directory />
        SetHandler dispatcher-handler
        SetOutputFilter DEFLATE
        SetEnvIfNoCase Request_URI \.(?:avif|jpe?g|webp)$ no-gzip
        Header always append X-Frame-Options DENY
        Require all granted
      </Directory>
      RewriteEngine On
      RewriteCond expr "reqenv('CHECKS') == 'yes' && reqenv('FRIEND') == 'no'"
      RewriteRule ^(.*) - [R=204,L]
      RewriteCond %{HTTP:X-Forwarded-For} !^$
      RewriteCond %{HTTP:X-Forwarded-For} !^\d{1,3}\.\d{1,3}\.\d{1,3}\.\d{1,3}
      RewriteCond %{HTTP:X-Forwarded-For} !^([\da-f]{0,4}:){2,7}
      RewriteRule .* - [F]
      RewriteCond %{HTTP_USER_AGENT} ^.*scanner [NC]
      RewriteRule .* - [F]
      ${repeat(2, (n) => `RewriteRule ^.*probe-${n}.php - [F,NC]`)}
      ${repeat(4, (n) => `RewriteCond %{REQUEST_URI} ^/?legacy${n}$\nRewriteRule ^(.*)$ /new${n}.html [R=301,L]`)}
      ${moreRules}
      ${repeat(10, (n) => `RewriteCond %{REQUEST_URI} !^/reserved${n}`)}
      RewriteCond %{REQUEST_URI} (.html|.jpe?g|.png|.svg)$
      RewriteRule ^/(.*)$ /content/site/$1 [PT,L]
      ${repeat(19, (n) => String.raw`<LocationMatch "^/content/.*\.kind${n}.*\.(?i:json|png)$">${'\n'}Header set Cache-Control max-age=${n}${'\n'}</LocationMatch>`)}
      <LocationMatch "^/content/.*\.html$">
        Header unset Cache-Control
        Header always set Cache-Control "max-age=300" "expr=%{REQUEST_STATUS} < 400"
        Header always set Surrogate-Control "stale-if-error=3600" "expr=%{REQUEST_STATUS} < 400"
        Header set Age 0
      </LocationMatch>
    </VirtualHost>`;
}

const start = (lab: Lab, config: string): Promise<Running> =>
  lab.dispatchd(SERVER_CORE, config, ['--workers', '1', ...QUIET]);

export async function throughVirtualHost(lab: Lab, report: Report, pace: Pace): Promise<void> {
  const bare = await start(lab, lab.write('dispatcher.any', dispatcherAny((await startOrigin(lab)).port, 'docroot')));
  const layered = await start(lab, lab.write('httpd.conf', virtualHost()));
  const paths = pathsOf('small');
  const short = { paths: paths.map((path) => path.replace('/content/site', '')) };
  const results = await compare(lab, { bare, layered: { ...layered, work: short } }, { paths }, pace);
  report.targets.push(
    atLeast(
      'Hit, 1 KB, through a WKND-sized virtual host',
      0.7,
      rate(results, 'layered') / rate(results, 'bare'),
      'without it',
    ),
  );
}

function loadMs(config: string): number {
  const module = new URL('../dist/load/load.js', import.meta.url).href;
  const program = `const { load } = await import(process.argv[1]); const start = performance.now();
    if (load(process.argv[2]).configuration) console.log(performance.now() - start); else process.exit(1);`;
  return Number(execFileSync(process.execPath, ['--input-type=module', '-e', program, module, config]));
}

export async function manyRedirects(lab: Lab, report: Report, pace: Pace): Promise<void> {
  // Denied requests: with no render's time to hide behind, the rules' cost shows in full.
  lab.write('dispatcher.any', dispatcherAny(1, 'docroot'));
  const shapes = [
    (n: number) => `^/archive/section-${n % 20}/story-${n}\\.html$`,
    (n: number) => `^/?(en|de)/offer-${n}/(.*)$`,
    (n: number) => `/page-${n}/old.html`,
  ];
  const many = lab.write(
    'many.conf',
    virtualHost(
      repeat(5000, (n) => `RewriteRule ${shapes[n % 3]?.(n)} /moved/${n}.html [R=301,L${n % 2 ? ',NC' : ''}]`),
    ),
  );
  const servers = { few: await start(lab, lab.write('few.conf', virtualHost())), many: await start(lab, many) };
  const results = await compare(
    lab,
    servers,
    { paths: ['/news/section-1/page-#.txt', '/en/story-#.txt'], distinct: true },
    pace,
    true,
  );
  report.targets.push(
    atLeast(
      'Distinct URLs past 5,000 redirects that match none',
      0.9,
      rate(results, 'many') / rate(results, 'few'),
      'without them',
    ),
  );
  const ms = median(Array.from({ length: 5 }, () => loadMs(many)));
  report.targets.push({
    work: 'Loading those 5,000 rules',
    target: '< 1 s',
    measured: `${(ms / 1000).toFixed(2)} s`,
    met: ms < 1000,
  });
}
