import { mkdirSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { expect, test } from 'vitest';
import { systemClock } from '../../src/base/clock.ts';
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

test('a docroot that a reload brings back serves nothing that was flushed meanwhile', async () => {
  const it = await scene({ cache: '/gracePeriod "60"' });
  const text = readFileSync(it.entry, 'utf8');
  const reloadWith = (docroot: string) => {
    writeFileSync(it.entry, text.replace('"docroot"', `"${docroot}"`));
    return it.server.reload();
  };
  await it.get('/a.css');
  await reloadWith('docroot');
  expect(await it.infos('/a.css')).toEqual(['cached']);
  await reloadWith('other');
  it.render.version = 2;
  await it.flush('/a', 'Delete');
  await reloadWith('docroot');
  expect([(await it.get('/a.css')).text, await it.infos('/a.css')]).toEqual(['/a.css v2', ['cached']]);
});

const farmText = (name: string, port: number, cache: string) =>
  anyText({ ports: [port], cache })
    .replace(/^\/farms \{ \/site|\}$/g, (part) => (part === '}' ? '' : `/${name}`))
    .replace('/virtualhosts { "*" }', `/virtualhosts { "${name}.test" }`);

/** Runs farms that are given by name, each with what it adds to `/cache`. */
async function farms(first: Record<string, string>) {
  const textOf = (caches, port) =>
    `/farms { ${Object.entries(caches)
      .map(([name, cache]) => farmText(name, port, cache))
      .join(' ')} }`;
  const it = await scene({ any: ([port]) => textOf(first, port) });
  const reloadWith = async (caches, works = true) => {
    writeFileSync(it.entry, textOf(caches, it.render.port));
    expect(await it.server.reload()).toBe(works);
  };
  return { it, reloadWith };
}

test.each([
  ['moves out of a shared docroot', { a: '', b: '' }, { a: '/docroot "other"', b: '' }],
  ['is removed', { c: '/docroot "other"', a: '', b: '' }, { c: '/docroot "other"', b: '' }],
  ['has a lower /statfileslevel', { a: '/statfileslevel "2"' }, { a: '/statfileslevel "0"' }],
  ['has another /statfile', { a: '/statfile "one.stat"' }, { a: '/statfile "two.stat"' }],
  ['has no /tagHeader', { a: '/tagHeader "X-Tags"' }, { a: '' }],
])('a flush while a farm %s still counts after the rollback', async (_, usual, meanwhile) => {
  const { it, reloadWith } = await farms(usual);
  const host = { Host: 'a.test' };
  it.render.script = (_, response) => response.setHeader('X-Tags', '/site/en/b').end(`v${it.render.version}`);
  await it.flush('/site/en/b', 'Activate', host);
  await it.get('/site/en/a.html', host);
  expect((await it.get('/site/en/a.html', host)).info).toBe('cached');
  await reloadWith(meanwhile);
  it.render.version = 2;
  expect((await it.flush('/site/en/b', 'Activate', host)).status).toBe(200);
  await reloadWith(usual);
  expect((await it.get('/site/en/a.html', host)).text).toBe('v2');
});

const TAGGED = '/statfileslevel "2" /tagHeader "X-Tags"';

test.each([
  ['drops /tagHeader', { a: TAGGED }, { a: '/statfileslevel "2"' }],
  ['renames the farm and drops /tagHeader', { a: TAGGED }, { b: '/statfileslevel "2"' }],
  ['renames the farm and its /statfile', { a: '/statfile "one.stat"' }, { b: '/statfile "two.stat"' }],
])('a page that was flushed stays stale after a reload that %s', async (_, first, second) => {
  const { it, reloadWith } = await farms(first);
  it.render.script = (_, response) => response.setHeader('X-Tags', '/dam/a/logo').end(`v${it.render.version}`);
  await it.get('/site/en/a.html');
  it.render.version = 2;
  await it.flush('/dam/a/logo');
  await reloadWith(second);
  expect((await it.get('/site/en/a.html')).text).toBe('v2');
});

test('after a reload that renames /tagHeader, a flush of a tag in the new header reaches the page', async () => {
  const { it, reloadWith } = await farms({ a: '/tagHeader "X-Old"' });
  it.render.script = (_, response) =>
    response.setHeader('X-Old', '/old').setHeader('X-New', '/new').end(`v${it.render.version}`);
  await it.get('/a.html');
  await reloadWith({ a: '/tagHeader "X-New"' });
  it.render.version = 2;
  await it.flush('/new');
  expect((await it.get('/a.html')).text).toBe('v2');
});

test.each([
  ['adds a farm that is invalidated alike', { a: '' }, { a: '/gracePeriod "2"', b: '' }],
  ['renames the farm', { a: TAGGED }, { b: TAGGED }],
  ['writes out the default level', { a: '' }, { a: '/statfileslevel "0"' }],
  ['drops a /statfile that the level overrides', { a: `${TAGGED} /statfile "one.stat"` }, { a: TAGGED }],
])('the cache stays fresh after a reload that %s', async (_, first, second) => {
  const { it, reloadWith } = await farms(first);
  await it.get('/a.html', { Host: 'a.test' });
  await reloadWith(second);
  expect((await it.get('/a.html', { Host: 'a.test' })).info).toBe('cached');
});

test('a reload that fails over another docroot leaves the running cache fresh', async () => {
  const { it, reloadWith } = await farms({ a: '' });
  const other = folderWith({ '.dispatchd/stale-before/file': '' });
  await it.get('/a.html', { Host: 'a.test' });
  await reloadWith({ a: '/statfileslevel "2"', b: `/docroot "${other}"` }, false);
  expect((await it.get('/a.html', { Host: 'a.test' })).info).toBe('cached');
});

test('--watch does not repeat a failing reload that outdates the running cache', async () => {
  const it = await scene({ settings: { watch: true } });
  writeFiles(it.docroot, { '.dispatchd/stale-before/file': '' });
  writeFileSync(it.entry, anyText({ ports: [it.render.port], cache: '/statfileslevel "2"' }));
  it.clock.advance(5000);
  const failures = () => it.log.filter((line) => line.includes('not reloaded')).length;
  await until(() => failures() === 1);
  it.clock.advance(60_000);
  // Reloads run in turn, so a retry would have ended before this one does.
  await it.server.reload();
  expect(failures()).toBe(2);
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
