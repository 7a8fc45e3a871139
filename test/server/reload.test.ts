import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { expect, test } from 'vitest';
import { systemClock } from '../../src/base/clock.ts';
import { launch } from '../support/cli.ts';
import { folderWith, writeFiles } from '../support/files.ts';
import { before, failWith } from '../support/fs-faults.ts';
import { ask, startRender, until } from '../support/http.ts';
import { anyText, scene } from '../support/scene.ts';
import { twoWorkers } from '../support/workers.ts';

const denying = (url: string) => `/filter { { /type "allow" /url "*" } { /type "deny" /url "${url}" } }`;

test('reloading 20 times under load loses no request and no connection', async () => {
  const it = await twoWorkers();
  const agent = new http.Agent({ keepAlive: true });
  const sockets = new Set();
  agent.on('free', (socket) => sockets.add(socket));
  let reloads = 0;
  const visitor = async (path: string) => {
    while (reloads < 20) expect((await ask(it.port, path, { agent })).text).toBe(`${path} v1`);
  };
  const operator = async () => {
    for (; reloads < 20; reloads++) {
      writeFileSync(
        `${it.folder}/dispatcher.any`,
        anyText({ ports: [it.render.port], farm: denying(`/${reloads}.html`) }),
      );
      expect((await it.get(`/${reloads}.html`)).status).toBe(200);
      it.child.kill('SIGHUP');
      await until(() => it.output().split('has been reloaded').length === reloads + 2);
      for (let worker = 0; worker < 2; worker++) expect((await it.get(`/${reloads}.html`)).status).toBe(404);
    }
  };
  await Promise.all([operator(), ...['/a.html', '/b.html', '/live', '/other'].map(visitor)]);
  agent.destroy();
  expect(sockets.size).toBe(4);
});

test('a broken configuration is reported, and the old one goes on, also in a new worker', async () => {
  const it = await twoWorkers({ farm: denying('/denied') });
  writeFileSync(`${it.folder}/dispatcher.any`, '/farms {');
  it.child.kill('SIGHUP');
  await it.said(/dispatcher.any:1:8: this "\{" is never closed[^$]*the old one goes on/);
  process.kill((await it.pids())[0], 'SIGKILL');
  await it.said(/has been replaced/);
  for (let worker = 0; worker < 2; worker++)
    expect([(await it.get('/a')).status, (await it.get('/denied')).status]).toEqual([200, 404]);
});

test.each([200, 404])(
  "once a render that hangs has been replaced, visitors get only the new one's %s",
  async (status) => {
    const it = await twoWorkers();
    const replacement = await startRender((_, response) => response.writeHead(status).end('/a.html v2'));
    const held = it.render.hold('/a.html');
    const earlier = it.get('/a.html');
    await held.arrived;
    writeFileSync(`${it.folder}/dispatcher.any`, anyText({ ports: [replacement.port] }));
    it.child.kill('SIGHUP');
    await it.said(/has been reloaded/);
    for (let worker = 0; worker < 2; worker++) expect((await it.get('/a.html')).text).toBe('/a.html v2');
    held.open();
    expect((await earlier).text).toBe('/a.html v1');
    expect((await it.get('/a.html')).text).toBe('/a.html v2');
  },
);

test("httpd's signal for a graceful restart reloads too, and opens no debugger", async () => {
  const it = await twoWorkers();
  for (const pid of [...(await it.pids()), it.child.pid]) process.kill(pid, 'SIGUSR1');
  await it.said(/has been reloaded/);
  expect(it.output()).not.toMatch(/debugger|inspector/i);
});

test.each(['SIGHUP', 'SIGUSR1'])(
  '%s while the configuration is first being read reloads after the start',
  async (signal) => {
    const preload = `
    const fs = require('node:fs');
    const { readFileSync } = fs;
    let isSent = process.send !== undefined;
    fs.readFileSync = (path, ...rest) => {
      if (!isSent && String(path).endsWith('dispatcher.any')) isSent = process.kill(process.pid, '${signal}');
      return readFileSync(path, ...rest);
    };`;
    const folder = folderWith({ 'dispatcher.any': anyText(), 'preload.cjs': preload });
    const env = { NODE_OPTIONS: `--require ${folder}/preload.cjs` };
    const it = await launch(['serve', `${folder}/dispatcher.any`, '--workers', '1'], { env });
    await it.said(/listening on[^$]*has been reloaded/);
    expect(it.output()).not.toMatch(/debugger|inspector/i);
  },
);

test('a reload takes a new DispatcherLog and its level, unless the file cannot be opened', async () => {
  const folder = folderWith({ 'httpd.conf': 'DispatcherLogLevel warn' });
  const it = await launch(['serve', `${folder}/httpd.conf`, '--workers', '2']);
  const reloadWith = (file: string) => {
    writeFileSync(`${folder}/httpd.conf`, `DispatcherLogLevel info\nDispatcherLog ${folder}/${file}`);
    it.child.kill('SIGHUP');
  };
  const logged = () => (existsSync(`${folder}/new.log`) ? readFileSync(`${folder}/new.log`, 'utf8') : '');
  reloadWith('httpd.conf/a.log');
  await it.said(/the old one goes on: cannot open the log/);
  reloadWith('new.log');
  await until(() => logged().includes('has been reloaded'));
  await Promise.all([it.get('/one'), it.get('/two')]);
  await until(() => logged().includes('"GET /one"') && logged().includes('"GET /two"'));
  expect(it.output()).not.toContain('GET /');
});

test('a request under way finishes across a reload', async () => {
  const it = await scene();
  const held = it.render.hold('/a.html');
  const visit = it.get('/a.html');
  await held.arrived;
  expect(await it.server.reload()).toBe(true);
  held.open();
  expect((await visit).status).toBe(200);
});

test('--watch sees a new match of a wildcard, and a swapped link as in a ConfigMap', async () => {
  const render = await startRender();
  const text = (more: string) =>
    anyText({ ports: [render.port], farm: `/filter { { /type "allow" /url "*" } ${more} $include "rules/*.any" }` });
  const folder = folderWith({
    'v1/dispatcher.any': text(''),
    'v2/dispatcher.any': text('{ /type "deny" /url "/swapped" }'),
  });
  mkdirSync(`${folder}/rules`);
  symlinkSync('v1', `${folder}/..data`);
  symlinkSync('..data/dispatcher.any', `${folder}/dispatcher.any`);
  // The fallback of polling is off, so that only the events can explain a reload.
  const clock = {
    ...systemClock,
    after: (delay, action) => (delay >= 5000 ? () => {} : systemClock.after(delay, action)),
  };
  const it = await scene({ folder, renders: [render], clock, settings: { watch: true } });
  const becomesDenied = (path: string) => until(async () => (await it.get(path)).status === 404);

  writeFiles(folder, { 'rules/new.any': '{ /type "deny" /url "/added" }' });
  await becomesDenied('/added');
  symlinkSync('v2', `${folder}/..data_tmp`);
  renameSync(`${folder}/..data_tmp`, `${folder}/..data`);
  rmSync(`${folder}/v1`, { recursive: true });
  await becomesDenied('/swapped');
  writeFiles(folder, { 'rules/new.any': '{ /type "deny" /url ' });
  await until(() => it.log.join().includes('not reloaded'));
  writeFiles(folder, { 'rules/new.any': '{ /type "deny" /url "/mended" }' });
  await becomesDenied('/mended');
});

test('--watch waits until a deployment of several files has ended', async () => {
  const deny = '{ /type "deny" /url "/secret" }';
  const farm = '/filter { { /type "allow" /url "*" } $include "rules/*.any" }';
  const it = await scene({ farm, files: { 'rules/a.any': deny, 'rules/b.any': '' }, settings: { watch: true } });
  writeFiles(it.folder, { 'rules/a.any': '' });
  it.clock.advance(5000);
  const replaceUnchanged = () => renameSync(`${folderWith({ 'b.any': '' })}/b.any`, `${it.folder}/rules/b.any`);
  const write = (text: string) => () => writeFiles(it.folder, { 'rules/c.any': text });
  for (const step of [replaceUnchanged, write(''), write(deny)]) {
    step();
    it.clock.advance(500);
    expect((await it.get('/secret')).status).toBe(404);
  }
  expect(it.log.join()).not.toContain('reloaded');
  it.clock.advance(500);
  await until(() => it.log.join().includes('has been reloaded'));
  expect((await it.get('/secret')).status).toBe(404);
});

test('a reload warns of a filter that is gone, and of changes that stored pages do not follow', async () => {
  const it = await scene({ farm: denying('/denied') });
  const reloadWith = async (parts) => {
    writeFileSync(it.entry, anyText({ ports: [it.render.port], ...parts }));
    it.log.length = 0;
    await it.server.reload();
    return it.log.join('\n');
  };
  expect(await reloadWith({ farm: denying('/other') })).not.toMatch(/no longer|a change/);
  expect(await reloadWith({ farm: denying('/other').replace('filter', 'filters') })).toMatch(
    /is ignored. Did you mean \/filter\?[^$]*farm site no longer has a \/filter/,
  );
  expect(await reloadWith({ cache: '/enableTTL "1" /headers { "X-A" }' })).toContain(
    'farm site has a change in /enableTTL, /headers; if pages that were stored before no longer fit',
  );
});

test.each([
  ['readFileSync', '/rules/a.any'],
  ['readdirSync', '/rules'],
  ['statSync', '/rules/a.any'],
])('--watch reloads once %s is no longer refused for %s', async (call, name) => {
  const farm = '/filter { { /type "allow" /url "*" } $include "rules/*.any" }';
  const it = await scene({ farm, settings: { watch: true } });
  let isRefused = true;
  before(call, (path) => isRefused && path === it.folder + name && failWith('EACCES'));
  writeFiles(it.folder, { 'rules/a.any': '{ /type "deny" /url "/added" }' });
  await until(() => it.clock.advance(5000) ?? it.log.join().includes('not reloaded'));
  isRefused = false;
  await until(() => it.clock.advance(5000) ?? it.log.join().includes('has been reloaded'));
  expect((await it.get('/added')).status).toBe(404);
});

test('a rotated log is let go of, and JSON lines keep text as text', async () => {
  const file = `${folderWith()}/dispatchd.log`;
  const render = await startRender();
  const it = await scene({
    renders: [render],
    hooks: { sink: undefined },
    settings: { logFile: file, logFormat: 'json' },
  });
  await it.get('/before');
  renameSync(file, `${file}.1`);
  it.server.reopenLogs();
  await it.get('/after?"}\\');
  await it.server.stop();
  const urlsIn = (path: string) =>
    readFileSync(path, 'utf8')
      .trim()
      .split('\n')
      .flatMap((line) => JSON.parse(line).url ?? []);
  expect([urlsIn(`${file}.1`), urlsIn(file)]).toEqual([['/before'], ['/after?"}\\']]);
});
