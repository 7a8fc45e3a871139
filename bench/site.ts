import { freePort, LOAD_CORE, type Running, type Testbed } from './testbed.ts';

const URL_COUNT = 1000;
export const SIZES = { small: 1024, page: 30 * 1024, zipped: 30 * 1024, large: 1024 * 1024, live: 1024 } as const;
export type Kind = keyof typeof SIZES;

export function pathsOf(kind: Kind): string[] {
  return Array.from(
    { length: URL_COUNT },
    (_, index) => `/content/site/${kind}/section-${index % 20}/page-${index}.html`,
  );
}

/** The sizes of the long tail's pages in KB, by the last digit of their number. Their mean is 10. */
export const PAGE_KB = [10, 4, 16, 2, 8, 30, 6, 12, 3, 9] as const;

/** Markup that compresses about as well as a real page. */
function pageOf(size: number): string {
  let seed = 1;
  const word = (): string => {
    seed = (seed * 48271) % 2147483647;
    return ((seed % 900) * 7919).toString(36);
  };
  let text = '';
  while (text.length < size)
    text += `<div class="cmp-text cmp-${word()}"><p>${Array.from({ length: 8 }, word).join(' ')}</p></div>\n`;
  return text.slice(0, size);
}

/** Forty rules. The one that allows the pages is the second, so all the later ones have to be tried first. */
function filterRules(): string {
  const later = Array.from(
    { length: 38 },
    (_, index) =>
      [
        `{ /type "allow" /method "GET" /url "/libs/feature-${index}/*" }`,
        `{ /type "deny" /selectors '(feed|rss|tidy|x${index}|[0-9-]+)' /extension '(json|xml|html)' }`,
        `{ /type "allow" /path "/content/forms-${index}/*" /extension '(jsp|json)' }`,
        `{ /type "deny" /query "debug${index}=*" }`,
      ][index % 4],
  );
  return [
    '{ /type "deny" /url "*" }',
    `{ /type "allow" /path "/content/*" /extension '(css|js|bin|html)' }`,
    ...later,
  ].join('\n');
}

export function dispatcherAny(renderPort: number, docroot: string, moreCache = ''): string {
  return `/farms { /site {
    /virtualhosts { "*" } /info "1"
    /renders { /r { /hostname "127.0.0.1" /port "${renderPort}" } }
    /filter { ${filterRules()} }
    /cache {
      /docroot "${docroot}" /statfileslevel "2" /headers { "Cache-Control" "Content-Type" }
      /rules { { /type "allow" /glob "*" } { /type "deny" /glob "/content/site/live/*" } }
      /invalidate { { /type "allow" /glob "*.html" } }
      /allowedClients { { /type "allow" /glob "127.0.0.1" } }
      ${moreCache}
    }
  } }`;
}

export function nginxConfig(testbed: Testbed, name: string, http: string, workers = 1): string[] {
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (each) => `${each}_temp_path ${testbed.folder}/${name}-${each};`,
  );
  const path = testbed.write(
    `${name}.conf`,
    `daemon off; worker_processes ${workers}; worker_rlimit_nofile 16384; pid ${testbed.folder}/${name}.pid; error_log stderr;
     events { worker_connections 4096; }
     http {
       access_log off; sendfile on; tcp_nopush on; tcp_nodelay on; keepalive_requests 100000000; default_type text/html;
       open_file_cache max=10000 inactive=1h; open_file_cache_valid 1h; ${temporary.join(' ')}
       ${http}
     }`,
  );
  return ['nginx', '-e', 'stderr', '-c', path];
}

/** The render: nginx with one file for each kind, so that it is never what limits a proxy. It shares wrk's core. */
export async function startOrigin(testbed: Testbed): Promise<Running> {
  const port = await freePort();
  const locations = Object.entries(SIZES).map(([kind, size]) => {
    testbed.write(`origin/${kind}`, pageOf(size));
    const zips = kind === 'zipped' ? 'gzip on; gzip_comp_level 9;' : '';
    const tags = 'add_header Surrogate-Key "$uri /content/fragments/header /content/fragments/footer";';
    return `location /content/site/${kind}/ { ${zips} ${tags} try_files /${kind} =404; }`;
  });
  for (const [digit, size] of PAGE_KB.entries()) testbed.write(`origin/size-${digit}`, pageOf(size * 1024));
  locations.push(
    String.raw`location ~ ^/content/site/en/.*(?<digit>\d)\.html$ { gzip on; gzip_comp_level 6; try_files /size-$digit =404; }`,
  );
  const server = `server { listen 127.0.0.1:${port} backlog=4096; root ${testbed.folder}/origin; ${locations.join('\n')} }`;
  return testbed.start(LOAD_CORE, port, nginxConfig(testbed, 'origin', server));
}
