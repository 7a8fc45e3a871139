import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, readFileSync } from 'node:fs';
import { expect, onTestFinished } from 'vitest';
import { folderWith, writeFiles } from '../../support/files.ts';
import { ask, freePort, startRender, until } from '../../support/http.ts';
import { scene } from '../../support/scene.ts';
import { SSI_PAGES } from './content-cases.ts';

const MODULES =
  `mpm_event access_compat alias allowmethods authz_groupfile macro substitute auth_basic authn_core authn_file authz_core authz_host authz_user deflate dir env
  expires filter headers include mime proxy proxy_http remoteip rewrite setenvif lua`.split(/\s+/);

/** Stands in for the Dispatcher handler: whatever would reach that goes to the echo render, under its processed URL. */
const standIn = (port: number) => `
function hand_over(r)
  if r.handler ~= "dispatcher-handler" or r.proxyreq ~= "PROXYREQ_NONE" then return apache2.DECLINED end
  local path = r.uri:gsub("[^%w/._~-]", function(c) return string.format("%%%02X", c:byte()) end)
  if r.unparsed_uri:find("%%2F") then path = path:gsub("%%252F", "%%2F") end
  r.filename = "proxy:http://127.0.0.1:${port}" .. path .. (r.args and ("?" .. r.args) or "")
  r.notes["proxy-nocanon"] = "1"
  r.proxyreq = apache2.PROXYREQ_REVERSE
  r.handler = "proxy-server"
  return apache2.OK
end`;

const PAGES = {
  ssi: 'a<!--#include virtual="/part.html" -->b<!--#include virtual="near.html?q=1" -->c',
  'ssi-nested': '[<!--#include virtual="/ssi.html" -->]',
  'ssi-denied': '[<!--#include virtual="/denied/part.html" -->]',
  'ssi-exec': '[<!--#exec cmd="id" -->]',
  'ssi-self': '[<!--#include virtual="/ssi-self.html" -->]',
  ...SSI_PAGES,
};
const TYPES = { ttf: 'application/x-font-ttf', css: 'text/css', png: 'image/png', json: 'application/json' };

function echo(request, response) {
  const [path, query] = request.url.split(/\?(.*)/s);
  const isProxied = path.startsWith('/backend');
  // Through the Dispatcher handler, we send the canonical URL: only its meaning is httpd's business.
  const decoded = decodeURIComponent(path.replace(/\/+/g, '/').replaceAll('%2F', '%252F'));
  const url = isProxied ? request.url : JSON.stringify([decoded, query]);
  const names = isProxied ? /^x-(req|forwarded-(for|host))|^host$/ : /^x-req/;
  const sent = Object.entries(request.headers)
    .filter(([name]) => names.test(name))
    .sort();
  const headers = {
    'Content-Type': TYPES[path.split('.').at(-1)] ?? 'text/html; charset=utf-8',
    'X-Render': 'one, two',
    'X-Render-Only': 'kept',
  };
  if (path.includes('moved')) headers.Location = `http://127.0.0.1:${this.port}/backend/new`;
  if (path.includes('cookie')) headers['Set-Cookie'] = ['a=1; Path=/backend/x; Domain=inner.test', 'b=2; path=/other'];
  if (path.includes('relative')) headers.Location = '/backend/new';
  if (path.includes('dated')) Object.assign(headers, { 'Cache-Control': 'public', Vary: 'Cookie' });
  const page = PAGES[/([\w-]+)\.\w+$/.exec(path)?.[1]];
  response.writeHead(Number(/status(\d+)/.exec(path)?.[1] ?? 200), headers);
  return response.end(
    page ??
      `render: ${request.method} ${url} ${JSON.stringify(sent)}${path.includes('long') ? ' long'.repeat(100) : ''}`,
  );
}

function comparable({ status, headers, text }) {
  const isOwnPage = /^<!doctype/i.test(text);
  const shown =
    /^(x-|access-control|location$|content-location|cache-control|vary|set-cookie|www-auth|content-encoding|expires)/;
  const kept = Object.entries(headers).filter(
    ([name]) => shown.test(name) || (name === 'content-type' && status === 200 && !isOwnPage),
  );
  // The two clocks are not the same one.
  const steady = kept.map(([name, value]) => [name, name === 'expires' ? 'set' : value]);
  return {
    status,
    ...Object.fromEntries(steady),
    body: isOwnPage ? 'own page' : headers['content-encoding'] ? 'encoded' : text,
  };
}

/**
 * Runs one configuration on Debian's apache2 and on dispatchd. Each of `hosts` becomes a virtual host, `host<n>`.
 * A case is `[METHOD ]path[ | Name: value]...`. Returns a function that lists the cases on which the two disagree.
 */
export async function twins(hosts: string[], server = '', files = {}) {
  const render = await startRender(echo);
  const port = await freePort();
  const folder = folderWith();
  chmodSync(folder, 0o755);
  const config = `
    <IfModule !disp_apache2.c>
      ${MODULES.map((name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`).join('\n')}
      Listen 127.0.0.1:${port}
      PidFile httpd.pid
      ErrorLog error.log
      User www-data
      Group www-data
      TypesConfig /etc/mime.types
      LuaHookFixups ${folder}/stand-in.lua hand_over
    </IfModule>
    <IfModule disp_apache2.c>
      DispatcherConfig dispatcher.any
      DispatcherUseProcessedURL On
    </IfModule>
    Define FOLDER ${folder}
    Define RENDER http://127.0.0.1:${render.port}
    ServerName main.test
    DocumentRoot ${folder}/www
    <Directory />
      SetHandler dispatcher-handler
      DirectorySlash Off
      DirectoryIndex disabled
    </Directory>
    ${server}
    ${hosts.map((text, index) => (text.includes('<VirtualHost') ? text : `<VirtualHost *>\nServerName host${index}\n${text}\n</VirtualHost>`)).join('\n')}`;
  const any = `/farms { /f { /virtualhosts { "*" } /renders { /hostname "127.0.0.1" /port "${render.port}" } } }`;
  writeFiles(folder, {
    'httpd.conf': config,
    'stand-in.lua': standIn(render.port),
    'dispatcher.any': any,
    'www/.keep': '',
    ...files,
  });

  const httpd = spawn('/usr/sbin/apache2', ['-d', folder, '-f', 'httpd.conf', '-DFOREGROUND'], {
    env: { FROM_PROCESS: 'outside' },
    detached: true,
  });
  let complaints = '';
  httpd.stderr.on('data', (chunk) => {
    complaints += chunk;
  });
  await once(httpd, 'spawn');
  const exited = once(httpd, 'exit');
  onTestFinished(async () => {
    httpd.kill();
    await exited;
  });
  await until(() => httpd.exitCode !== null || ask(port, '/').catch(() => false));
  expect(httpd.exitCode, complaints).toBeNull();
  expect(
    (await ask(port, '/', { headers: { Host: 'host0' } })).status,
    readFileSync(`${folder}/error.log`, 'utf8'),
  ).not.toBe(500);
  const ours = await scene({
    folder,
    entry: 'httpd.conf',
    renders: [render],
    load: { environment: { FROM_PROCESS: 'outside' } },
  });

  const compare = async (host: number, cases: string[]) => {
    const disagreements = [];
    for (const line of cases) {
      const [first, ...lines] = line.split(' | ');
      const [path, method = 'GET'] = first.split(' ').reverse();
      const headers = { Host: `host${host}`, ...Object.fromEntries(lines.map((each) => each.split(/: (.*)/s, 2))) };
      const options = { method, headers, body: /^(POST|PUT)/.test(method) ? 'some body' : undefined };
      const [theirs, mine] = [
        comparable(await ask(port, path, options)),
        comparable(await ask(ours.port, path, options)),
      ];
      const differing = [...new Set([...Object.keys(theirs), ...Object.keys(mine)])].filter(
        (key) => `${theirs[key]}` !== `${mine[key]}`,
      );
      if (differing.length > 0)
        disagreements.push(
          `${line} :: ${differing
            .slice(0, 2)
            .map((key) => `${key}: httpd ${theirs[key]}, ours ${mine[key]}`)
            .join('; ')}`,
        );
    }
    return disagreements;
  };
  return Object.assign(compare, { ports: [port, ours.port] });
}
