// What version 1 of each format looks like on disk. These samples never change: a new version adds its own.
import { createHash } from 'node:crypto';
import { mkdirSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { SurrogateKeys } from '../src/cache/flush/surrogate-keys.ts';
import { parseEntries } from '../src/fleet/entry.ts';
import { readPosition } from '../src/fleet/position.ts';
import { folderWith } from './support/files.ts';
import { cloudProject } from './support/project.ts';
import { scene } from './support/scene.ts';

const FETCHED = Date.UTC(2026, 0, 1);
const HOUR = 3_600_000;
const sha256 = (text: string) => createHash('sha256').update(text);
const digest = (text: string) => sha256(text).digest('base64url').slice(0, 27);

function page(name: string, tags: string[] = []) {
  const sidecar = `{"format":"dispatchd-headers","version":1,"size":4,"modifiedAt":${FETCHED},"digest":"${digest('kept')}","tags":${JSON.stringify(tags)},"headers":["Content-Type","text/x-kept"]}\n`;
  return { [`docroot/${name}`]: ['kept', FETCHED], [`docroot/${name}.h`]: [sidecar, FETCHED] };
}

/** A server that starts on these files, each given as its content and its time. */
async function opening(files, options = {}) {
  const it = await scene(options);
  await it.restart(() => {
    for (const [name, [content, time]] of Object.entries(files)) {
      const path = join(it.folder, name);
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, content);
      utimesSync(path, time / 1000, time / 1000);
    }
  });
  return it;
}

test('bodies, sidecars, expiries and statfiles', async () => {
  const files = {
    ...page('fresh/a.html'),
    ...page('fresh/expired.html'),
    ...page('flushed/a.html'),
    'docroot/fresh/expired.html.ttl': ['', FETCHED + HOUR],
    'docroot/fresh/.stat': ['', 1000],
    'docroot/flushed/.stat': ['', FETCHED + HOUR],
  };
  const it = await opening(files, { cache: '/statfileslevel "1" /enableTTL "1"' });
  const { info, text, headers } = await it.get('/fresh/a.html');
  expect([info, text, headers['content-type']]).toEqual(['cached', 'kept', 'text/x-kept']);
  expect(await it.infos('/fresh/expired.html', '/flushed/a.html')).toEqual([
    'caching: expired',
    'caching: stat file is more recent',
  ]);
});

test("a statfile's history", async () => {
  const now = Date.now();
  const flushedAt = (folder: string, touches: number[]) => ({
    ...page(`${folder}/a.html`),
    [`docroot/${folder}/.stat`]: ['', now],
    [`docroot/${folder}/.stat.dispatchd`]: [`{"version":1,"touches":[${touches}]}\n`, now],
  });
  const files = { ...flushedAt('lately', [now]), ...flushedAt('long-ago', [FETCHED + HOUR, now]) };
  const it = await opening(files, { cache: '/statfileslevel "1" /staleWhileRevalidate "600"' });
  expect(await it.infos('/lately/a.html', '/long-ago/a.html')).toEqual([
    'cached: stale while it is fetched again',
    'caching: stat file is more recent',
  ]);
});

test("a statfile's history that lacks the earlier touches", async () => {
  const now = Date.now();
  const files = {
    ...page('a.html'),
    'docroot/.stat': ['', now],
    'docroot/.stat.dispatchd': [`{"version":1,"since":${FETCHED + HOUR},"touches":[${now}]}\n`, now],
  };
  const it = await opening(files, { cache: '/staleWhileRevalidate "600"' });
  expect(await it.infos('/a.html')).toEqual(['caching: stat file is more recent']);
});

test('tags', async () => {
  const flushed = ['', FETCHED + HOUR];
  const files = {
    ...page('a.html', ['/untouched']),
    ...page('b.html', ['/published']),
    ...page('c.html', ['/deleted/child']),
    'docroot/.dispatchd/tags-1/since': ['', FETCHED - HOUR],
    'docroot/.dispatchd/tags-1/latest': flushed,
    [`docroot/.dispatchd/tags-1/exact-${digest('/published')}`]: flushed,
    [`docroot/.dispatchd/tags-1/below-${digest('/deleted')}`]: flushed,
  };
  const it = await opening(files, { cache: '/tagHeader "Tags"' });
  const stale = 'caching: a tag was flushed';
  expect(await it.infos('/a.html', '/b.html', '/c.html')).toEqual(['cached', stale, stale]);
});

test('variants', async () => {
  const files = {
    ...page(`a.json.dispatchd/${digest('\npage=2')}.json`),
    ...page(`b.json.dispatchd/${digest('\n[["origin","https://one.test"]]')}.json`),
    'docroot/b.json.dispatchd/vary': ['{"version":1,"headers":["origin"]}\n', FETCHED],
  };
  const it = await opening(files, { cache: '/keyUrlParams { { /type "allow" /glob "page" } } /vary { "Origin" }' });
  expect((await it.get('/a.json?page=2')).text).toBe('kept');
  expect((await it.get('/b.json', { Origin: 'https://one.test' })).text).toBe('kept');
});

test('reserved names', async () => {
  const long = 'n'.repeat(300);
  const files = {
    ...page('a.png/b.png'),
    ...page('a.png.body.dispatchd'),
    ...page('c.png'),
    ...page('c.png.dir.dispatchd/d.png'),
    ...page(`${long.slice(0, 160)}.${digest(long)}.${digest(`${long}.png`)}.body.dispatchd`),
  };
  const it = await opening(files);
  for (const path of ['/a.png', '/c.png/d.png', `/${long}.png`]) expect((await it.get(path)).text).toBe('kept');
});

test("a sidecar's optional fields", async () => {
  const withField = (name: string, field: string) => {
    const files = page(name);
    files[`docroot/${name}.h`][0] = files[`docroot/${name}.h`][0].replace('"tags"', `${field},"tags"`);
    return files;
  };
  const files = {
    ...withField('a.css', `"expiresAt":${FETCHED + HOUR}`),
    ...withField('b.html', `"outdatedAt":${FETCHED + 1}`),
    ...withField('c.css', `"lastModified":${FETCHED + 1000}`),
  };
  const it = await opening(files, { cache: '/enableTTL "1"' });
  expect(await it.infos('/a.css', '/b.html')).toEqual(['caching: expired', 'caching: stat file is more recent']);
  expect((await it.get('/c.css')).headers['last-modified']).toBe('Thu, 01 Jan 2026 00:00:01 GMT');
});

test("the clock's mark", async () => {
  const later = Date.now() + HOUR;
  const it = await opening({ 'docroot/.dispatchd/clock': ['{"version":1,"boot":"","skewMs":0}\n', later] });
  await it.flush('/a');
  expect(statSync(`${it.docroot}/.stat`).mtimeMs).toBeGreaterThan(later);
});

test.each([
  ['"statfile":".stat","level":2,"tagHeader":"x-tags"', true],
  ['"statfile":".stat","level":2', false],
])('the record of invalidation settings, with %s', async (settings, isKept) => {
  const farm = `{"name":"site",${settings}}`;
  const record = `{"version":1,"changedAt":${FETCHED},"farms":[${farm}],"allFarms":[${farm}],"removed":["old"]}\n`;
  const files = { ...page('a.css'), 'docroot/.dispatchd/invalidation': [record, FETCHED] };
  const it = await opening(files, { cache: '/statfileslevel "2" /tagHeader "X-Tags"' });
  expect((await it.get('/a.css')).text).toBe(isKept ? 'kept' : '/a.css v1');
});

test.each([
  ['/auth_checker { /url "/check" /filter { { /type "allow" /glob "/club/*" } } }', 'cached'],
  ['', 'caching: stored under another configuration'],
])('the record of protection, read by a farm with "%s"', async (checker, info) => {
  const protection = '{"allowAuthorized":false,"sessions":false,"checked":["allow glob /club/*"]}';
  const farm = `{"name":"site","statfile":".stat","level":0,"protection":${protection}}`;
  const record = `{"version":1,"changedAt":${FETCHED},"farms":[${farm}],"allFarms":[${farm}],"removed":[]}\n`;
  const it = await opening(
    { ...page('a.css'), 'docroot/.dispatchd/invalidation': [record, FETCHED] },
    { farm: checker },
  );
  expect(await it.infos('/a.css')).toEqual([info]);
});

test('the banned-before time', async () => {
  const marks = { 'docroot/.dispatchd/stale-before': ['', FETCHED], 'docroot/.dispatchd/banned-before': ['', FETCHED] };
  const it = await opening({ ...page('a.css'), ...marks });
  expect(await it.infos('/a.css')).toEqual(['caching: stored under another configuration']);
});

test('guests and ended sessions', async () => {
  const stem = `sessions/${sha256('site\nab').digest('hex')}`;
  const files = {
    ...page('a.css'),
    [`${stem}.guest`]: ['dispatchd-guest 1\n', Date.now() + HOUR],
    [`${stem}.ended`]: ['dispatchd-session-end 1 00000000-0000-4000-8000-000000000000\n', Date.now() + HOUR],
  };
  const it = await opening(files, { farm: '/sessionmanagement { /directory "sessions" }' });
  expect((await it.get('/a.css', { Authorization: 'ab' })).text).toBe('kept');
  expect(it.render.seen.map(({ method }) => method)).toEqual(['HEAD']);
});

test('sessions', async () => {
  const session = `sessions/${sha256('site\nab').digest('hex')}.session`;
  const files = { ...page('a.css'), [session]: ['dispatchd-session 1 hex 6162\n', Date.now() + HOUR] };
  const it = await opening(files, { farm: '/sessionmanagement { /directory "sessions" /encode "hex" }' });
  expect((await it.get('/a.css', { Authorization: 'ab' })).text).toBe('kept');
});

test("the fleet's entries, position and stale-before time", async () => {
  const fields = 'v 1 node n farm site action Delete handle /content/café scope ResourceOnly'.split(' ');
  const order = { action: 'Delete', handle: '/content/café', resourceOnly: true };
  expect(parseEntries([['7-0', fields]])).toEqual([{ id: '7-0', kind: 'flush', node: 'n', farm: 'site', order }]);
  expect(parseEntries([['8-0', 'v 2 node n kind reset'.split(' ')]])).toEqual([
    { id: '8-0', kind: 'reset', node: 'n' },
  ]);
  const docroot = folderWith({ '.dispatchd/fleet-position': '{"version":1,"stream":"s","id":"7-0"}\n' });
  expect(readPosition(docroot, 's')).toBe('7-0');
  const it = await opening({ ...page('a.css'), 'docroot/.dispatchd/stale-before': ['', FETCHED] });
  expect(await it.infos('/a.css')).toEqual(['caching: flushes may have been missed']);
});

test('the last good copy of a managed rewrite map', async () => {
  const files = {
    'opt-in/managed-rewrite-maps.yaml': 'maps:\n- name: m\n  path: /m.txt\n  wait: true',
    'conf.d/rewrites/rewrite.rules': 'RewriteMap m dbm=sdbm:/tmp/rewrites/m\nRewriteRule ^(.*)$ ${m:$1} [R,L]',
    [`cache-root/mnt/var/www/html/.dispatchd/maps-1/${digest('m\n/m.txt')}.txt`]: '/old /kept\n',
  };
  const it = await cloudProject(files, { script: (_, response) => response.writeHead(503).end() });
  expect((await it.get('/old')).headers.location).toMatch(/\/kept$/);
});

test('the surrogate keys that a CDN holds', () => {
  expect(new SurrogateKeys('site', { docroot: '/d' }).ofPath('/content/a.html/b.sel.html')).toBe(
    't1sknjmy tpfkwco t1tcpkt7 ppbdpcc py6vyqi',
  );
});
