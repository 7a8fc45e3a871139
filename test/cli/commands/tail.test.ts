import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { launch, MAIN } from '../../support/cli.ts';
import { folderWith } from '../../support/files.ts';
import { freePort, startRender, until } from '../../support/http.ts';
import { anyText } from '../../support/scene.ts';
import { httpdText } from '../../support/site.ts';

const SHORT_URLS = 'RewriteEngine On\nRewriteRule ^/(\\w+\\.html)$ /content/$1 [PT]';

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
  const tail = spawn(process.execPath, [MAIN, 'tail', admin, '--url', '/content/*', '--outcome', 'miss', '--json']);
  onTestFinished(() => void tail.kill());
  const heard = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    tail[name].on('data', (chunk) => {
      heard[name] += chunk;
    });
  await until(() => heard.stderr.includes('Following'));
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
