import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { launch, MAIN } from '../../support/cli.ts';
import { folderWith } from '../../support/files.ts';
import { freePort, startRender, until } from '../../support/http.ts';
import { anyText } from '../../support/scene.ts';
import { httpdText } from '../../support/site.ts';

const SHORT_URLS = 'RewriteEngine On\nRewriteRule ^/(\\w+\\.html)$ /content/$1 [PT]';

async function follow(...args: string[]) {
  const tail = spawn(process.execPath, [MAIN, 'tail', ...args]);
  onTestFinished(() => void tail.kill());
  const heard = { stdout: '', stderr: '', closed: once(tail, 'close') };
  for (const name of ['stdout', 'stderr'])
    tail[name].on('data', (chunk) => {
      heard[name] += chunk;
    });
  await until(() => heard.stderr.includes('Following'));
  return heard;
}

test('tail shows the requests of all workers that pass its filter, and the log has one line for each', async () => {
  const render = await startRender();
  const folder = folderWith({
    'httpd.conf': httpdText(`${SHORT_URLS}\nCustomLog "|cat" "%r"`),
    'dispatcher.any': anyText({ ports: [render.port] }),
  });
  const admin = `127.0.0.1:${await freePort()}`;
  const server = await launch([
    'serve',
    join(folder, 'httpd.conf'),
    '--workers',
    '2',
    '--admin',
    admin,
    '--cache-status',
  ]);
  const heard = await follow(admin, '--url', '/content/*', '--outcome', 'miss', '--json');
  const statuses = [];
  for (const path of ['/a.html', '/a.html', '/x/y.css?q', '/b.html'])
    statuses.push((await server.get(path)).headers['cache-status']);
  expect(statuses.slice(0, 3)).toEqual([
    'dispatchd; fwd=uri-miss; stored; detail=absent',
    'dispatchd; hit',
    'dispatchd; fwd=bypass; detail=query',
  ]);
  await until(() => heard.stdout.includes('/a.html') && heard.stdout.includes('/b.html'));
  const shown = heard.stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(shown.map(({ url, target }) => `${url} ${target}`).sort()).toEqual([
    '/a.html /content/a.html',
    '/b.html /content/b.html',
  ]);
  await server.said(/"GET \/b.html" - miss/);
  expect(server.output().match(/b\.html/g)).toHaveLength(1);
});

test("tail shows a new worker's first request, and the last one before a stop", async () => {
  const folder = folderWith({ 'dispatcher.any': anyText({ ports: [(await startRender()).port] }) });
  const admin = `127.0.0.1:${await freePort()}`;
  const server = await launch(['serve', join(folder, 'dispatcher.any'), '--workers', '1', '--admin', admin]);
  const heard = await follow(admin);
  await server.get('/old.html');
  process.kill(Number((await server.said(/\[pid (\d+)\] "GET \/old.html"/))[1]), 'SIGTERM');
  await server.said(/has been replaced/);
  for (const path of ['/new.html', 'http://a.test/last.html']) await server.get(path, { Connection: 'close' });
  server.child.kill('SIGTERM');
  await heard.closed;
  expect(heard.stderr).toContain('The server has stopped.');
  expect(
    heard.stdout
      .match(/GET \S+/g)
      .map((each) => each.replace(/ [\w.]+(?::\d+)?\//, ' /'))
      .sort(),
  ).toEqual(['GET /new.html', 'GET /old.html', 'GET http://a.test/last.html']);
});

test('tail says when its stream was cut off', async () => {
  const folder = folderWith({ 'dispatcher.any': anyText({ ports: [(await startRender()).port] }) });
  const admin = `127.0.0.1:${await freePort()}`;
  const server = await launch(['serve', join(folder, 'dispatcher.any'), '--workers', '1', '--admin', admin]);
  const heard = await follow(admin);
  server.child.kill('SIGKILL');
  await heard.closed;
  expect(heard.stderr).toContain('its last requests may be missing');
});
