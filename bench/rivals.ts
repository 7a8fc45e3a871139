import { nginxConfig } from './site.ts';
import { BOTH_CORES, freePort, type Running, SERVER_CORE, type Testbed } from './testbed.ts';

export interface Certificate {
  readonly cert: string;
  readonly key: string;
}

/** It has none of the virtual host's rules but the one that lengthens short URLs, and ignores every query. */
export async function startNginx(
  testbed: Testbed,
  originPort: number,
  { workers = 1, certificate }: { readonly workers?: number; readonly certificate?: Certificate } = {},
): Promise<Running> {
  const [port, tlsPort] = [await freePort(), await freePort()];
  const tls = certificate
    ? `listen 127.0.0.1:${tlsPort} ssl; ssl_protocols TLSv1.3; ssl_certificate ${certificate.cert}; ssl_certificate_key ${certificate.key};`
    : '';
  const http = `
    proxy_cache_path ${testbed.folder}/nginx-cache-${port} levels=1:2 keys_zone=site:128m inactive=1d use_temp_path=off;
    upstream origin { server 127.0.0.1:${originPort}; keepalive 128; keepalive_requests 100000000; }
    server {
      listen 127.0.0.1:${port}${workers > 1 ? ' reuseport' : ''}; ${tls}
      proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header Host $host;
      proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; proxy_hide_header Surrogate-Key;
      rewrite ^/en/ /content/site$uri;
      location / {
        proxy_pass http://origin; proxy_cache site; proxy_cache_key $uri$http_accept_encoding; proxy_cache_valid 200 1d; proxy_cache_lock on;
      }
      location /content/site/live/ { proxy_pass http://origin; }
    }`;
  const running = await testbed.start(
    workers > 1 ? BOTH_CORES : SERVER_CORE,
    port,
    nginxConfig(testbed, `nginx-${port}`, http, workers),
  );
  return { ...running, tlsPort };
}

/** Varnish always logs to shared memory; this masks the records that a request makes. */
const VARNISH_LOG_OFF =
  'ReqStart ReqMethod ReqURL ReqProtocol ReqHeader ReqUnset ReqAcct RespProtocol RespStatus RespReason RespHeader RespUnset VCL_call VCL_return Timestamp Hit Filters'
    .replace(/(\w+)/g, '-$1')
    .replaceAll(' ', ',');

export async function startVarnish(testbed: Testbed, originPort: number): Promise<Running> {
  const port = await freePort();
  const vcl = testbed.write(
    'site.vcl',
    `vcl 4.1;
     backend origin { .host = "127.0.0.1"; .port = "${originPort}"; }
     sub vcl_recv {
       if (req.url ~ "^/content/site/live/") { return (pass); }
       set req.url = regsub(regsub(req.url, "[?].*", ""), "^/en/", "/content/site/en/");
       return (hash);
     }
     sub vcl_backend_response { set beresp.ttl = 1d; unset beresp.http.Surrogate-Key; }`,
  );
  const flags = [
    '-F',
    '-j',
    'none',
    '-T',
    'none',
    '-n',
    `${testbed.folder}/varnish`,
    '-s',
    'malloc,4G',
    '-p',
    `vsl_mask=${VARNISH_LOG_OFF}`,
    '-p',
    'thread_pools=1',
  ];
  return testbed.start(SERVER_CORE, port, ['varnishd', ...flags, '-a', `127.0.0.1:${port}`, '-f', vcl]);
}

/** Serves dispatchd's docroot as static files, which is how Dispatcher has a hit delivered. */
export async function startApache(testbed: Testbed, docroot: string, site: string): Promise<Running> {
  const port = await freePort();
  const modules = ['mpm_event', 'authz_core', 'filter', 'deflate', 'headers', 'setenvif', 'rewrite', 'expires'].map(
    (name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`,
  );
  const config = testbed.write(
    'httpd.conf',
    `${modules.join('\n')}
     ServerName localhost
     Listen 127.0.0.1:${port}
     PidFile ${testbed.folder}/httpd.pid
     ErrorLog ${testbed.folder}/httpd.log
     User www-data
     Group www-data
     StartServers 1
     ServerLimit 1
     ThreadLimit 128
     ThreadsPerChild 128
     MaxRequestWorkers 128
     MaxKeepAliveRequests 0
     EnableSendfile On
     DocumentRoot ${docroot}
     <Directory />
       AllowOverride None
       ForceType text/html
     </Directory>
     ${site}`,
  );
  return testbed.start(SERVER_CORE, port, ['apache2', '-d', testbed.folder, '-f', config, '-DFOREGROUND']);
}
