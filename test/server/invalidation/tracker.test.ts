import { readFileSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { folderWith, writeFiles } from '../../support/files.ts';
import { before, failWith } from '../../support/fs-faults.ts';
import { CLOSE, connect, requestText, statusesIn, until } from '../../support/http.ts';
import { anyText, scene } from '../../support/scene.ts';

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
  const restartWith = (caches) => it.restart(() => writeFileSync(it.entry, textOf(caches, it.render.port)));
  return { it, reloadWith, restartWith, changeBy: { reload: reloadWith, restart: restartWith } };
}

const TAGGED = '/statfileslevel "2" /tagHeader "X-Tags"';
const OTHER = '/docroot "other"';
/** The clock stands still, so its purges stay in their queue. */
const CDN = '/statfileslevel "2" /cdn { /edge { /type "purge" /url "http://127.0.0.1:1/" } }';

describe.each(['reload', 'restart'])('across a %s', (way) => {
  test.each([
    ['moves out of a shared docroot', { a: '', b: '' }, { a: '/docroot "other"', b: '' }],
    ['is removed', { c: '/docroot "other"', a: '', b: '' }, { c: '/docroot "other"', b: '' }],
    ['with a docroot of its own is removed', { c: '/docroot "other"', a: '' }, { c: '/docroot "other"' }],
    ['has moved into another docroot', { c: OTHER, a: '' }, { c: OTHER, a: OTHER }],
    ['has moved to a new docroot', { c: OTHER, a: '' }, { c: OTHER, a: '/docroot "new"' }],
    ['has a lower /statfileslevel', { a: '/statfileslevel "2"' }, { a: '/statfileslevel "0"' }],
    ['has another /statfile', { a: '/statfile "one.stat"' }, { a: '/statfile "two.stat"' }],
    ['has no /tagHeader', { a: '/tagHeader "X-Tags"' }, { a: '' }],
  ])('a flush while a farm %s still counts after the rollback', async (_, usual, meanwhile) => {
    const { it, changeBy } = await farms(usual);
    const host = { Host: 'a.test' };
    it.render.script = (_, response) => response.setHeader('X-Tags', '/site/en/b').end(`v${it.render.version}`);
    await it.flush('/site/en/b', 'Activate', host);
    await it.get('/site/en/a.html', host);
    expect((await it.get('/site/en/a.html', host)).info).toBe('cached');
    await changeBy[way](meanwhile);
    it.render.version = 2;
    expect((await it.flush('/site/en/b', 'Activate', host)).status).toBe(200);
    await changeBy[way](usual);
    expect((await it.get('/site/en/a.html', host)).text).toBe('v2');
  });

  test.each([
    ['drops /tagHeader', { a: TAGGED }, { a: '/statfileslevel "2"' }],
    ['renames the farm and drops /tagHeader', { a: TAGGED }, { b: '/statfileslevel "2"' }],
    ['leaves its pages to a farm without tags', { a: TAGGED, b: '/statfileslevel "2"' }, { b: '/statfileslevel "2"' }],
    ['renames the farm and its /statfile', { a: '/statfile "one.stat"' }, { b: '/statfile "two.stat"' }],
  ])('a page that was flushed stays stale after a change that %s', async (_, first, second) => {
    const { it, changeBy } = await farms(first);
    it.render.script = (_, response) => response.setHeader('X-Tags', '/dam/a/logo').end(`v${it.render.version}`);
    await it.get('/site/en/a.html');
    it.render.version = 2;
    await it.flush('/dam/a/logo');
    await changeBy[way](second);
    expect((await it.get('/site/en/a.html')).text).toBe('v2');
  });

  test('once /tagHeader is renamed, a flush of a tag in the new header reaches the page', async () => {
    const { it, changeBy } = await farms({ a: '/tagHeader "X-Old"' });
    it.render.script = (_, response) =>
      response.setHeader('X-Old', '/old').setHeader('X-New', '/new').end(`v${it.render.version}`);
    await it.get('/a.html');
    await changeBy[way]({ a: '/tagHeader "X-New"' });
    it.render.version = 2;
    await it.flush('/new');
    expect((await it.get('/a.html')).text).toBe('v2');
  });

  test.each([
    ['adds a farm that is invalidated alike', { a: '' }, { a: '/gracePeriod "2"', b: '' }],
    ['renames the farm', { a: TAGGED }, { b: TAGGED }],
    ['writes out the default level', { a: '' }, { a: '/statfileslevel "0"' }],
    ['drops a /statfile that the level overrides', { a: `${TAGGED} /statfile "one.stat"` }, { a: TAGGED }],
  ])('the cache stays fresh after a change that %s', async (_, first, second) => {
    const { it, changeBy } = await farms(first);
    await it.get('/a.html', { Host: 'a.test' });
    await changeBy[way](second);
    expect((await it.get('/a.html', { Host: 'a.test' })).info).toBe('cached');
  });

  test("a new farm inside another's docroot serves none of its flushed pages", async () => {
    const { it, changeBy } = await farms({ a: '' });
    await it.get('/site/a.html');
    it.render.version = 2;
    await it.flush('/site/b');
    await changeBy[way]({ a: '', b: '/docroot "docroot/site"' });
    expect((await it.get('/a.html', { Host: 'b.test' })).text).toBe('/a.html v2');
    expect(it.log.join()).toContain(`${it.docroot}/site is now banned`);
  });

  test.each([
    ['lowers /statfileslevel', [{ a: `${CDN} /statfileslevel "0"`, b: OTHER }], 1],
    ['brings the farm back', [{ b: OTHER }, { a: CDN, b: OTHER }], 1],
    ['moves its docroot', [{ a: `${CDN} /docroot "moved"`, b: OTHER }], 0],
    ['moves it into a shared docroot', [{ a: `${CDN} ${OTHER}`, b: OTHER }], 0],
    ['adds an unlike farm', [{ a: CDN, b: OTHER, c: TAGGED }], 0],
    ['changes another farm', [{ a: CDN, b: `${OTHER} ${TAGGED}` }], 0],
  ])("the purges of a farm's CDN after a change that %s", async (_, changes, count) => {
    const { it, changeBy } = await farms({ a: CDN, b: OTHER });
    for (const caches of changes) await changeBy[way](caches);
    expect(it.server.state().cdns).toMatchObject([{ farm: 'a', queued: count }]);
    expect(it.log.filter((line) => line.includes('will be purged from its CDNs'))).toHaveLength(count);
  });

  test('the log says which docroot has gone stale, and only once', async () => {
    const { it, changeBy } = await farms({ a: '', b: '/docroot "other"' });
    for (let time = 0; time < 2; time++) await changeBy[way]({ a: TAGGED, b: '/docroot "other"' });
    expect(it.log.filter((line) => line.includes('is now stale'))).toEqual([
      expect.stringContaining(`${it.docroot} is now stale, because farm a has another /statfile`),
    ]);
  });
});

describe('a request that outlasts a reload', () => {
  test.each([
    ['renames /tagHeader', '/tagHeader "X-New"', '/new', 'not cacheable: a reload has changed the farm'],
    ['changes nothing', '/tagHeader "X-Old"', '/old', 'caching: a tag was flushed'],
  ])('that %s stores no page that the next flush misses', async (_, cache, tag, info) => {
    const { it, reloadWith } = await farms({ a: '/tagHeader "X-Old"' });
    it.render.script = (_, response) =>
      response.setHeader('X-Old', '/old').setHeader('X-New', '/new').end(`v${it.render.version}`);
    const held = it.render.hold('/a.html');
    const first = it.get('/a.html');
    await held.arrived;
    await it.flush('/old');
    // It waits for the first fill, finds that outdated, and asks the render only after the reload.
    const second = it.get('/a.html');
    await it.settle();
    await reloadWith({ a: cache });
    held.open();
    await first;
    expect(await second).toMatchObject({ status: 200, info });
    it.render.version = 2;
    await it.flush(tag);
    expect((await it.get('/a.html')).text).toBe('v2');
  });

  test('keeps no status under the old /tagHeader when its fill is tried again', async () => {
    const keeps = '/statusTTL { /404 "300" }';
    const { it, reloadWith } = await farms({ a: `${keeps} /tagHeader "X-Old"` });
    it.render.script = (_, response) =>
      response.writeHead(it.render.version === 1 ? 404 : 200, { 'X-Old': '/old', 'X-New': '/new' }).end('page');
    const held = it.render.hold('/a.html');
    const first = it.get('/a.html');
    await held.arrived;
    await reloadWith({ a: `${keeps} /tagHeader "X-New"` });
    it.clock.advance(10_000);
    expect((await first).status).toBe(404);
    it.render.version = 2;
    await it.flush('/new');
    expect((await it.get('/a.html')).status).toBe(200);
  });

  test('still gets the stale copy if the render fails', async () => {
    const cache = '/serveStaleOnError "1" /tagHeader "X-Tags"';
    const { it, reloadWith } = await farms({ a: cache });
    it.render.script = (_, response) =>
      response.writeHead(it.render.seen.length === 1 ? 200 : 503, { 'X-Tags': '/tag' }).end('page');
    const held = it.render.hold('/a.html');
    const first = it.get('/a.html');
    await held.arrived;
    await it.flush('/tag');
    const second = it.get('/a.html');
    await it.settle();
    await reloadWith({ b: cache });
    held.open();
    await first;
    expect(await second).toMatchObject({ status: 200, info: 'cached: stale because the render failed' });
  });

  test.each([
    ['moves the farm', { a: OTHER }, 503, '/a.html v1'],
    ['changes its /statfile', { a: '/statfile "two.stat"' }, 503, '/a.html v1'],
    ['removes the farm', { b: OTHER }, 503, '/a.html v1'],
    ['changes its /gracePeriod', { a: '/gracePeriod "0"' }, 200, '/a.html v2'],
  ])('that %s is told whether its flush was done', async (_, caches, status, text) => {
    const { it, reloadWith } = await farms({ a: '' });
    const flush = await connect(it.port);
    const lines = 'CQ-Action: Activate\r\nCQ-Handle: /b\r\nContent-Type: text/plain\r\nContent-Length: 1\r\n';
    await flush.send(requestText('/dispatcher/invalidate.cache', lines + CLOSE, 'POST'));
    await it.settle();
    await reloadWith(caches);
    await it.get('/a.html');
    it.render.version = 2;
    await flush.send('\n');
    expect([statusesIn(await flush.closed), (await it.get('/a.html')).text]).toEqual([[status], text]);
  });
});

const RECORD = '.dispatchd/invalidation';

/** A farm with a page that only its tag has outdated. */
async function flushedByTag() {
  const running = await farms({ a: TAGGED });
  const { it } = running;
  it.render.script = (_, response) => response.setHeader('X-Tags', '/dam/a/logo').end(`v${it.render.version}`);
  await it.get('/site/en/a.html');
  it.render.version = 2;
  await it.flush('/dam/a/logo');
  return { ...running, version: async () => (await it.get('/site/en/a.html')).text };
}

test('a restart keeps the cache that a reload with the same settings has filled', async () => {
  const { it, reloadWith, restartWith } = await farms({ a: '' });
  await reloadWith({ a: TAGGED });
  await it.get('/a.html');
  await restartWith({ a: TAGGED });
  expect(await it.infos('/a.html')).toEqual(['cached']);
});

test('a docroot that a reload has left is stale when a restart brings it back', async () => {
  const { it, reloadWith, restartWith } = await farms({ a: '' });
  await it.get('/a.html');
  await reloadWith({ a: '/docroot "other"' });
  it.render.version = 2;
  await it.flush('/a');
  await restartWith({ a: '' });
  expect((await it.get('/a.html')).text).toBe('/a.html v2');
});

test("an old docroot's record does not cast doubt on a farm that has been running", async () => {
  const c = '/docroot "third"';
  const { it, reloadWith, restartWith } = await farms({ a: '', b: OTHER, c });
  await reloadWith({ c });
  await restartWith({ a: '', c });
  await it.get('/a.html', { Host: 'a.test' });
  await restartWith({ a: '', b: OTHER, c });
  expect((await it.get('/a.html', { Host: 'a.test' })).info).toBe('cached');
});

test('a reload that fails to make the docroot stale costs nothing at the next restart', async () => {
  const { it, reloadWith, restartWith } = await farms({ a: '' });
  let isFull = true;
  before('openSync', (path) => isFull && `${path}`.endsWith('/stale-before') && failWith('ENOSPC'));
  await reloadWith({ a: TAGGED }, false);
  isFull = false;
  await reloadWith({ a: '' });
  await it.get('/a.html');
  await restartWith({ a: '' });
  expect(await it.infos('/a.html')).toEqual(['cached']);
});

test('an unchanged restart on a full disk keeps the cache', async () => {
  const { it } = await farms({ a: TAGGED, b: OTHER });
  await it.get('/a.html');
  before('renameSync', (_, path) => `${path}`.endsWith(RECORD) && failWith('ENOSPC'));
  await it.restart();
  await it.restart();
  expect(await it.infos('/a.html')).toEqual(['cached']);
});

test('a docroot that has been moved stays fresh', async () => {
  const { it, restartWith } = await farms({ a: '/statfile "docroot/own.stat"' });
  await it.get('/a.html');
  await it.server.stop();
  renameSync(it.docroot, `${it.folder}/moved`);
  await restartWith({ a: '/docroot "moved" /statfile "moved/own.stat"' });
  expect(await it.infos('/a.html')).toEqual(['cached']);
});

test.each([
  ['no record', (file) => rmSync(file), true],
  ['an empty record', (file) => writeFileSync(file, ''), false],
  [
    'a damaged record',
    (file) => writeFileSync(file, `${readFileSync(file)}`.replace('"farms":[', '"farms":[7,')),
    false,
  ],
  ['a later version', (file) => writeFileSync(file, `${readFileSync(file)}`.replace(':1,', ':2,')), false],
])('whether a start trusts a docroot with %s', async (_, change, isTrusted) => {
  const { it } = await farms({ a: '' });
  await it.get('/a.html');
  await it.restart(() => change(`${it.docroot}/${RECORD}`));
  expect((await it.get('/a.html')).info === 'cached').toBe(isTrusted);
  await it.restart();
  expect(await it.infos('/a.html')).toEqual(['cached']);
});

test('a record that cannot be read may be the newest, so an older one is not trusted', async () => {
  const { it, restartWith } = await farms({ a: '', b: OTHER });
  const host = { Host: 'a.test' };
  await it.get('/a.html', host);
  await restartWith({ a: OTHER, b: OTHER });
  it.render.version = 2;
  await it.flush('/a', 'Activate', host);
  await it.server.stop();
  truncateSync(`${it.folder}/other/${RECORD}`);
  await restartWith({ a: '', b: OTHER });
  expect((await it.get('/a.html', host)).text).toBe('/a.html v2');
  expect(it.log.join()).toContain(`cannot read ${it.folder}/other/${RECORD}`);
});

test('a record that cannot be read has the CDNs purged, once', async () => {
  const { it } = await farms({ a: CDN });
  await it.restart(() => truncateSync(`${it.docroot}/${RECORD}`));
  await it.restart();
  expect(it.log.filter((line) => line.includes('will be purged from its CDNs'))).toHaveLength(1);
});

test('a record that was removed while the server ran is back after its stop', async () => {
  const { it, restartWith, version } = await flushedByTag();
  rmSync(`${it.docroot}/${RECORD}`);
  await restartWith({ a: '/statfileslevel "2"' });
  expect(await version()).toBe('v2');
});

test.each([
  ['removed', rmSync],
  ['emptied by a full disk', truncateSync],
])('a record that was %s is back within 15 s', async (_, lose) => {
  const { it } = await farms({ a: TAGGED });
  const file = `${it.docroot}/${RECORD}`;
  const record = readFileSync(file, 'utf8');
  for (let time = 0; time < 2; time++) {
    lose(file);
    it.clock.advance(15_000);
    expect(readFileSync(file, 'utf8')).toBe(record);
  }
});

test('a start whose mark the disk refuses serves no flushed page, and neither does the next', async () => {
  const { it, restartWith, version } = await flushedByTag();
  let isFull = true;
  before('openSync', (path) => isFull && `${path}`.endsWith('/stale-before') && failWith('ENOSPC'));
  await restartWith({ a: '/statfileslevel "2"' });
  expect((await it.send('/site/en/a.html', { method: 'HEAD' })).info).not.toBe('cached');
  isFull = false;
  await it.restart();
  expect(await version()).toBe('v2');
});

test('a record that a full disk cannot replace does not vouch for the old settings', async () => {
  const { it, restartWith } = await farms({ a: '/statfile "one.stat"' });
  before('renameSync', (_, path) => `${path}`.endsWith(RECORD) && failWith('ENOSPC'));
  await restartWith({ a: '/statfile "two.stat"' });
  expect(it.log.join()).toContain(`cannot record the invalidation settings in ${it.docroot}`);
  await it.get('/a.html');
  it.render.version = 2;
  await it.flush('/b');
  await restartWith({ a: '/statfile "one.stat"' });
  expect((await it.get('/a.html')).text).toBe('/a.html v2');
});

test('a second server that finds the port in use leaves the running cache and its record alone', async () => {
  const { it } = await farms({ a: TAGGED });
  await it.get('/a.html');
  writeFileSync(`${it.folder}/second.any`, anyText({ ports: [it.render.port] }));
  const settings = { listen: [{ host: '127.0.0.1', port: it.port }] };
  await expect(scene({ folder: it.folder, entry: 'second.any', settings })).rejects.toThrow('the port is in use');
  await it.restart();
  expect(await it.infos('/a.html')).toEqual(['cached']);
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
  it.clock.run(5500);
  const failures = () => it.log.filter((line) => line.includes('not reloaded')).length;
  await until(() => failures() === 1);
  it.clock.advance(60_000);
  // Reloads run in turn, so a retry would have ended before this one does.
  await it.server.reload();
  expect(failures()).toBe(2);
});

test('no series of changes brings a flushed page back, and repeating a change costs nothing', async () => {
  const docroots = fc.constantFrom('', OTHER, '/docroot "docroot/site"', '/docroot "anchor"');
  const settings = fc.constantFrom('', '/statfileslevel "2"', '/statfile "one.stat"', TAGGED);
  const cache = fc.tuple(docroots, settings).map((parts) => parts.join(' '));
  const step = fc.record({
    way: fc.constantFrom('reload', 'restart'),
    caches: fc.record({ a: cache, b: cache }, { requiredKeys: [] }),
    visited: fc.subarray(['a.test', 'b.test']),
  });
  // A start can tell what has changed only if it shares a docroot with the last run.
  const anchor = { c: '/docroot "anchor"' };
  const holds = async (steps) => {
    const { it, changeBy } = await farms(anchor);
    it.render.script = (_, response) => response.setHeader('X-Tags', '/site/en/b').end(`v${it.render.version}`);
    // Going back through the same steps meets the pages that each of them has left.
    for (const { way, caches, visited } of [...steps, ...steps.toReversed()]) {
      await changeBy[way]({ ...anchor, ...caches });
      for (const Host of visited)
        expect((await it.get('/site/en/a.html', { Host })).text).toBe(`v${it.render.version}`);
      await changeBy[way]({ ...anchor, ...caches });
      for (const Host of visited) expect((await it.get('/site/en/a.html', { Host })).info).toBe('cached');
      it.render.version++;
      for (const Host of ['a.test', 'b.test', 'c.test']) await it.flush('/site/en/b', 'Activate', { Host });
      for (const Host of visited.slice(1)) await it.get('/site/en/a.html', { Host });
    }
    await it.server.stop();
  };
  await fc.assert(fc.asyncProperty(fc.array(step, { minLength: 4, maxLength: 6 }), holds), {
    seed: 7,
    numRuns: 6,
    endOnFailure: true,
  });
});
