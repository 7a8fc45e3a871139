import { existsSync, utimesSync, writeFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { explain, loadConfiguration } from '../../../src/index.ts';
import { listCache } from '../../../src/inspect/cache/list-cache.ts';
import { compileGlob } from '../../../src/pattern/glob.ts';
import { allows } from '../../../src/pattern/rules.ts';
import { exposesPages, protectionOf } from '../../../src/server/invalidation/protection.ts';
import { writeFiles } from '../../support/files.ts';
import { before, failWith } from '../../support/fs-faults.ts';
import { gate } from '../../support/http.ts';
import { anyText, scene } from '../../support/scene.ts';

const MEMBER = { Cookie: 'token=member' };
const PAGE = '/club/a.html';

/** Each rule is `+glob` or `-glob`. */
function checker(...rules: string[]) {
  const blocks = rules.map((rule) => `{ /glob "${rule.slice(1)}" /type "${rule[0] === '+' ? 'allow' : 'deny'}" }`);
  return { farm: `/auth_checker { /url "/check" /filter { ${blocks.join(' ')} } }` };
}

const OPEN = {};
const CHECKED = checker('+/club/*');
const SESSIONS = { farm: '/sessionmanagement { /directory "sessions" /header "Cookie:token" }' };
const AUTHORIZED = { cache: '/allowAuthorized "1"' };

const club = ({ headers }, response) => headers.cookie !== MEMBER.Cookie && response.writeHead(401).end('sign in');

async function site(first, cache = '/serveStaleOnError "1"') {
  const textOf = (settings, ports) =>
    anyText({ farm: settings.farm, cache: `${cache} ${settings.cache ?? ''}`, ports }).replace(
      '/site',
      settings.name ?? '/site',
    );
  const it = await scene({ any: (ports) => textOf(first, ports), script: club });
  const write = (settings) => writeFileSync(it.entry, textOf(settings, [it.render.port]));
  const changeBy = {
    async reload(settings) {
      write(settings);
      expect(await it.server.reload()).toBe(true);
    },
    restart: (settings) => it.restart(() => write(settings)),
  };
  const fill = async () => {
    for (let sent = 0; sent < 2; sent++) await it.get(PAGE, MEMBER);
    expect((await it.get(PAGE, MEMBER)).info).toBe('cached');
  };
  const failRender = () => {
    it.render.script = (_, response) => response.writeHead(500).end();
  };
  return { it, write, changeBy, fill, failRender };
}

describe.each(['reload', 'restart'])('across a %s', (way) => {
  test.each([
    ['drops /auth_checker', CHECKED, OPEN],
    ["narrows the checker's /filter", checker('+/club/*', '+/shop/*'), checker('+/shop/*')],
    ["adds an exception to the checker's /filter", CHECKED, checker('+/club/*', '-/club/a*')],
    ['drops /sessionmanagement', SESSIONS, OPEN],
    ['turns /allowAuthorized off', AUTHORIZED, OPEN],
    ['renames the farm and drops /auth_checker', CHECKED, { name: '/other' }],
  ])("a member's page reaches nobody else after a change that %s", async (_, first, second) => {
    const { it, changeBy, fill, failRender } = await site(first);
    await fill();
    await changeBy[way](second);
    failRender();
    expect((await it.get(PAGE)).status).toBe(500);
    await it.restart();
    expect((await it.get(PAGE)).status).toBe(500);
    it.render.script = undefined;
    expect(await it.infos(PAGE, PAGE)).toEqual(['caching: stored under another configuration', 'cached']);
  });

  test.each([
    ['adds /auth_checker', OPEN, CHECKED],
    ["widens the checker's /filter", checker('+/club/*', '-/club/free/*'), checker('-*', '+/shop/*', '+/club/*')],
    ['checks every path', CHECKED, { farm: '/auth_checker { /url "/other" }' }],
    ['replaces /allowAuthorized with sessions', AUTHORIZED, SESSIONS],
    ['renames a protected farm', CHECKED, { ...CHECKED, name: '/other' }],
  ])('the cache stays after a change that %s', async (_, first, second) => {
    const { it, changeBy, fill } = await site(first);
    await fill();
    await changeBy[way](second);
    it.render.version = 2;
    await it.get('/sign-in', MEMBER);
    expect([(await it.get(PAGE, MEMBER)).text, (await it.get(PAGE)).status]).toEqual([`${PAGE} v1`, 401]);
  });

  test('a docroot that comes back without its protection serves no stale copy', async () => {
    const { it, changeBy, fill, failRender } = await site(CHECKED);
    await fill();
    await changeBy.reload({ cache: '/docroot "other"' });
    await changeBy[way](OPEN);
    failRender();
    expect((await it.get(PAGE)).status).toBe(500);
  });

  test('another /statfileslevel keeps the stale copies', async () => {
    const { it, changeBy, fill, failRender } = await site(OPEN);
    await fill();
    await changeBy[way]({ cache: '/statfileslevel "2"' });
    failRender();
    expect((await it.get(PAGE)).info).toBe('cached: stale because the render failed');
  });

  test('new protection purges the CDN, which may hold the pages that it covers', async () => {
    const { it, changeBy } = await site(OPEN, '/cdn { /edge { /type "purge" /url "http://127.0.0.1:1/" } }');
    for (let time = 0; time < 2; time++) await changeBy[way](CHECKED);
    expect(it.log.filter((line) => line.includes('will be purged from its CDNs'))).toHaveLength(1);
  });
});

test("a start that cannot mark the docroot serves no member's page", async () => {
  const { it, changeBy, fill, failRender } = await site(CHECKED);
  await fill();
  before('openSync', (path) => `${path}`.endsWith('-before') && failWith('ENOSPC'));
  await changeBy.restart(OPEN);
  failRender();
  expect((await it.get(PAGE)).status).toBe(500);
});

test('a ban that the disk refused is not forgotten when a later change marks the docroot', async () => {
  const { it, changeBy, fill, failRender } = await site(CHECKED);
  await fill();
  let isFull = true;
  before('openSync', (path) => isFull && `${path}`.endsWith('-before') && failWith('ENOSPC'));
  await changeBy.restart(OPEN);
  isFull = false;
  await changeBy.reload({ cache: '/statfileslevel "2"' });
  await it.restart();
  failRender();
  expect((await it.get(PAGE)).status).toBe(500);
});

test('a reload fails if it could not record a new protection', async () => {
  const { it, write } = await site(OPEN);
  before('accessSync', (path) => /\.dispatchd(\/invalidation)?$/.test(`${path}`) && failWith('EACCES'));
  write(CHECKED);
  expect(await it.server.reload()).toBe(false);
  expect(it.log.join()).toContain(`${it.docroot}/.dispatchd/invalidation is not writable`);
});

test('a banned file is shown as stale, until a 401 removes it', async () => {
  const { it, changeBy, fill } = await site(CHECKED);
  await fill();
  await changeBy.reload(OPEN);
  expect(it.log.join()).toContain(`${it.docroot} is now banned, because the pages that farm site has stored`);
  const { configuration } = it.server;
  expect([...listCache(configuration, '*')]).toMatchObject([{ path: PAGE, state: 'stale', reason: 'banned' }]);
  expect((await explain(loadConfiguration(it.entry), PAGE)).cache.state).toBe('stale');
  expect([(await it.get(PAGE)).status, existsSync(it.docroot + PAGE)]).toEqual([401, false]);
});

test.each([
  ['the same farm', CHECKED],
  ['a renamed farm', { ...CHECKED, name: '/other' }],
])("a request from before a reload gets no member's answer under the new protection of %s", async (_, settings) => {
  const { it, changeBy } = await site(OPEN);
  const held = it.render.hold(PAGE);
  const stranger = it.get(PAGE);
  await held.arrived;
  await changeBy.reload(settings);
  const member = it.get(PAGE, MEMBER);
  await it.settle();
  // The fill has stalled, so the member's request is sent too, and its answer serves the fill.
  it.clock.advance(10_000);
  expect([(await member).status, (await stranger).status]).toEqual([200, 401]);
});

test("a member's request from before a reload stores nothing once the protection is off", async () => {
  const { it, changeBy, fill } = await site(CHECKED);
  await fill();
  const held = it.render.hold(`/check?uri=${PAGE}`);
  const member = it.get(PAGE, MEMBER);
  await held.arrived;
  await changeBy.reload(OPEN);
  held.open();
  expect([(await member).status, (await it.get(PAGE)).status]).toEqual([200, 401]);
});

test("a member's page that a slower worker stores during the swap reaches nobody else", async () => {
  const { it, changeBy } = await site(CHECKED);
  const { workers } = it.server;
  const [reload, hasSwapped, othersHaveSwapped] = [workers.reload.bind(workers), gate(), gate()];
  vi.spyOn(workers, 'reload').mockImplementation(async (deployment) => {
    await reload(deployment);
    hasSwapped.open();
    await othersHaveSwapped.opened;
  });
  const reloading = changeBy.reload(OPEN);
  await hasSwapped.opened;
  it.clock.advance(1000);
  writeFiles(it.docroot, { [PAGE]: 'for members' });
  utimesSync(it.docroot + PAGE, it.clock.now() / 1000, it.clock.now() / 1000);
  const stranger = it.get(PAGE);
  await it.settle();
  othersHaveSwapped.open();
  await reloading;
  expect((await stranger).text).toBe('sign in');
});

test('no change of the rules that leaves a path unchecked counts as safe', () => {
  const paths = ['/a/1', '/a/2', '/b/1', '/c'];
  const rule = fc.record({ allow: fc.boolean(), pattern: fc.constantFrom('*', '/a/*', '*/1', '/c').map(compileGlob) });
  const rules = fc.array(rule, { maxLength: 4 });
  const protectionWith = (filter) => protectionOf({ cache: { allowAuthorized: false }, authChecker: { filter } });
  const holds = (old, next) =>
    exposesPages(protectionWith(old), protectionWith(next)) ||
    paths.every((path) => !allows(old, path) || allows(next, path));
  fc.assert(fc.property(rules, rules, holds), { seed: 3, numRuns: 3000 });
});
