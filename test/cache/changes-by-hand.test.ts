// What an operator does to the docroot while an answer is on its way, or is held only in memory.

import { once } from 'node:events';
import { constants, openSync, readdirSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { OpenFile } from '../../src/http/open-file.ts';
import { folderWith, writeFiles } from '../support/files.ts';
import { before, failWith } from '../support/fs-faults.ts';
import { scene } from '../support/scene.ts';

async function flushedOnce(options = {}) {
  const it = await scene({ cache: '/statfileslevel "2" /statusTTL { /404 "300" }', ...options });
  await it.flush('/other');
  it.clock.advance(2000);
  return it;
}

test.each([
  ['touch .stat', (it) => utimesSync(`${it.docroot}/.stat`, it.clock.now() / 1000, it.clock.now() / 1000)],
  ['rm -rf', (it) => rmSync(it.docroot, { recursive: true })],
])('%s outdates a slow fill', async (_, change) => {
  const it = await flushedOnce();
  for (const path of ['/new/a.html', '/newer/b.html']) {
    const held = it.render.hold(path);
    const first = it.get(path);
    await held.arrived;
    it.clock.advance(300);
    it.render.version++;
    change(it);
    it.clock.advance(1000);
    // In the second round a visitor comes while the old fill is still under way.
    if (path === '/newer/b.html') expect((await it.get(path)).text).toBe(`${path} v${it.render.version}`);
    held.open();
    await first;
    expect((await it.get(path)).text).toBe(`${path} v${it.render.version}`);
    await it.flush('/other');
    it.clock.advance(2000);
  }
});

test('rm -rf ends a kept 404', async () => {
  const it = await flushedOnce({ script: (_, response) => response.writeHead(404).end('no') });
  expect(await it.infos('/a.html', '/a.html')).toContain('cached: status kept by /statusTTL');
  it.render.script = undefined;
  rmSync(it.docroot, { recursive: true });
  it.clock.advance(1000);
  expect((await it.get('/a.html')).status).toBe(200);
});

test('a file that is shorter than its body fails its stream', async () => {
  const stream = new OpenFile(openSync(`${folderWith({ a: 'short' })}/a`, 'r')).stream(0, 100).resume();
  await expect(once(stream, 'end')).rejects.toThrow('cut short');
});

test('a file with no sidecar is served; one whose sidecar is foreign or does not fit is a miss', async () => {
  const it = await scene();
  await it.get('/edited.css');
  await it.restart(() => {
    const { mtimeMs } = statSync(`${it.docroot}/edited.css`);
    writeFiles(it.docroot, {
      'bare.css': 'bare',
      'foreign.css': 'x',
      'foreign.css.h': 'Content-Type: text/css',
      'edited.css': '/edited.css v9',
    });
    utimesSync(`${it.docroot}/edited.css`, mtimeMs / 1000, mtimeMs / 1000);
  });
  expect(await it.get('/bare.css')).toMatchObject({ text: 'bare', headers: { 'content-type': 'text/css' } });
  expect(await it.infos('/foreign.css', '/edited.css', '/foreign.css')).toEqual(['caching', 'caching', 'cached']);
});

test('`rm -rf` and `touch .stat` by hand are noticed within a second', async () => {
  const it = await scene();
  await it.infos('/a.html', '/a.html', '/b/c.css', '/b/c.css');
  rmSync(`${it.docroot}/b`, { recursive: true });
  writeFileSync(`${it.docroot}/.stat`, '');
  // Equal times count as stale.
  utimesSync(`${it.docroot}/.stat`, it.clock.now() / 1000, it.clock.now() / 1000);
  it.clock.advance(999);
  expect(await it.infos('/a.html', '/b/c.css')).toEqual(['caching: stat file is more recent', 'caching']);
});

test.each([1, 2])(
  'a page that is stored %i times in the middle of rm -rf is not served without its sidecar',
  async (fills) => {
    const it = await scene({ cache: '/invalidate { /all { /glob "*" /type "allow" } }' });
    await it.get('/a.html');
    rmSync(`${it.docroot}/a.html`);
    it.clock.advance(1000);
    for (let fill = 0; fill < fills; fill++) {
      await it.flush('/other');
      expect(await it.infos('/a.html', '/a.html')).toEqual([expect.stringMatching(/^caching/), 'cached']);
    }
    await it.restart(() => rmSync(`${it.docroot}/a.html.h`));
    expect(await it.infos('/a.html', '/a.html')).toEqual(['caching', 'cached']);
  },
);

test.each([
  ['is replaced', '/.stat', 200, 'caching: stat file is more recent'],
  ['fails the flush if its folder is closed too', '', 500, 'cached'],
])("another user's statfile %s", async (_, ending, status, info) => {
  const it = await flushedOnce();
  await it.get('/a.html');
  const names = readdirSync(it.docroot);
  before('openSync', (path, flags) => {
    if (dirname(path) === it.docroot && path.endsWith(ending) && flags & constants.O_CREAT) failWith('EACCES');
  });
  expect((await it.flush('/other')).status).toBe(status);
  expect([await it.infos('/a.html'), readdirSync(it.docroot)]).toEqual([[info], names]);
});

test('a temporary file that Dispatcher left behind is not served', async () => {
  const it = await scene({ files: { 'docroot/a.html_1234aB3xYz': 'half', 'docroot/a_1234aB3xYz.html': 'whole' } });
  expect(await it.infos('/a.html_1234aB3xYz', '/a_1234aB3xYz.html')).toEqual(['caching', 'cached']);
});
