import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { filesIn, writeFiles } from '../../support/files.ts';
import { before, failWith } from '../../support/fs-faults.ts';
import { startRender, until } from '../../support/http.ts';
import { scene } from '../../support/scene.ts';

const MEMBER = { Cookie: 'token=member' };
const STRANGER = { Cookie: 'token=stranger' };
const CHECKER = `/auth_checker { /url "/check"
  /filter { { /glob "/club/*" /type "allow" } } /headers { { /glob "Set-Cookie:*" /type "allow" } } }`;
const SESSIONS = '/sessionmanagement { /directory "sessions" /header "Cookie:token" /timeout "100" }';

function club(request, response) {
  if (request.headers.cookie !== MEMBER.Cookie) return response.writeHead(401).end('sign in');
  return request.url.startsWith('/check')
    ? response.writeHead(200, { 'Set-Cookie': 'seen=1', 'X-Internal': '1' }).end()
    : undefined;
}

test.each([
  ['the auth checker', CHECKER],
  ['the session manager', SESSIONS],
])('a visitor whom %s refuses never gets a cached byte', async (_, farm) => {
  const it = await scene({ farm, cache: '/serveStaleOnError "1" /gracePeriod "5"', script: club });
  await it.get('/club/a.html', MEMBER);
  await it.get('/club/a.html', MEMBER);
  const hit = await it.get('/club/a.html', MEMBER);
  expect(hit.info).toBe('cached');
  const expectAll = async (status: number) => {
    for (const who of [{}, STRANGER]) {
      for (const [method, headers] of [
        ['GET', {}],
        ['HEAD', {}],
        ['GET', { Range: 'bytes=0-3' }],
        ['GET', { 'If-None-Match': hit.headers.etag }],
      ]) {
        const answer = await it.send('/club/a.html', { method, headers: { ...who, ...headers } });
        expect([answer.status, answer.headers.etag, answer.text.includes('/clu')]).toEqual([status, undefined, false]);
      }
    }
  };
  await expectAll(401);
  await it.flush('/other');
  await expectAll(401);
  it.clock.advance(6000);
  it.render.script = (_, response) => response.writeHead(500).end();
  await expectAll(500);
  await it.render.stop();
  await expectAll(502);
  expect(it.cached()).toEqual(['/club/a.html']);
});

test("the checker is asked by HEAD with the visitor's headers, and adds the lines that it may", async () => {
  const it = await scene({ farm: CHECKER, script: club });
  for (const path of ['/club/a%20&b.html', '/public.html']) await it.get(path, MEMBER);
  const { headers } = await it.get('/club/a%20&b.html', MEMBER);
  expect(it.render.seen.at(-1)).toMatchObject({
    method: 'HEAD',
    url: '/check?uri=/club/a%20%26b.html',
    headers: { cookie: MEMBER.Cookie },
  });
  expect([headers['set-cookie'], headers['x-internal']]).toEqual([['seen=1'], undefined]);
  expect(await it.infos('/public.html', '/club/a%20&b.html')).toEqual([
    'cached',
    'not cacheable: authorization checker denied access',
  ]);
});

test.each(['set-cookie', 'SET-COOKIE'])("the checker's /headers apply to a header spelt %s", async (name) => {
  const script = ({ url }, response) => url.startsWith('/check') && response.writeHead(200, { [name]: 'a=1' }).end();
  const it = await scene({ farm: CHECKER, script });
  await it.get('/club/a.html');
  expect((await it.get('/club/a.html')).headers['set-cookie']).toEqual(['a=1']);
});

test("a stranger does not share a member's fill", async () => {
  const it = await scene({ farm: CHECKER, script: club });
  const held = it.render.hold('/club/a.html');
  const member = it.get('/club/a.html', MEMBER);
  await held.arrived;
  const stranger = it.get('/club/a.html', STRANGER);
  await it.flush('/barrier', 'Test');
  held.open();
  expect([(await member).status, (await stranger).text]).toEqual([200, 'sign in']);
});

test('a 200 opens a session, use renews it, a 401 or time ends it, and ended ones are swept', async () => {
  const it = await scene({ farm: SESSIONS, script: club });
  const info = async () => (await it.get('/a.html', MEMBER)).info;
  const NOT_VALID = 'not cacheable: session not valid';
  expect(await it.infos('/a.html')).toEqual(["not cacheable: session manager didn't authenticate"]);
  expect([await info(), await info(), await info()]).toEqual([NOT_VALID, 'caching', 'cached']);
  for (let step = 0; step < 3; step++) {
    it.clock.advance(99_000);
    expect(await info()).toBe('cached');
  }
  await it.restart();
  expect(await info()).toBe('cached');

  it.render.script = (_, response) => response.writeHead(401).end();
  await it.get('/sign-out', MEMBER);
  it.render.script = club;
  expect([await info(), await info()]).toEqual([NOT_VALID, 'cached']);
  it.clock.advance(100_001);
  expect(await info()).toBe(NOT_VALID);

  writeFiles(it.folder, { 'sessions/notes.txt': '' });
  it.clock.advance(700_000);
  await until(() => filesIn(`${it.folder}/sessions`).join() === '/notes.txt');
});

test("a public page opens no session: a made-up credential reads only what anyone's HEAD is given", async () => {
  const script = (request, response) => request.url.startsWith('/club') && club(request, response);
  const it = await scene({ farm: SESSIONS, script });
  for (let sent = 0; sent < 3; sent++) await it.get('/club/a.html', MEMBER);
  expect(it.cached()).toEqual(['/club/a.html']);
  const infos = [];
  for (let sent = 0; sent < 3; sent++) infos.push((await it.get('/public.html', STRANGER)).info);
  expect(infos).toEqual(['not cacheable: session not valid', 'caching', 'cached']);
  expect(await it.get('/club/a.html', STRANGER)).toMatchObject({ status: 401, text: 'sign in' });
});

test.each([
  [301, 'cached'],
  [302, 'cached'],
  [308, 'cached'],
  [404, 'cached'],
  [500, 'not cacheable: session not valid'],
])('if the render answers all but members with %i, the third visit of a member is %s', async (status, info) => {
  const script = ({ headers }, response) => headers.cookie !== MEMBER.Cookie && response.writeHead(status).end();
  const it = await scene({ farm: SESSIONS, script });
  for (const visitor of [MEMBER, STRANGER, MEMBER, STRANGER]) await it.get('/a.html', visitor);
  expect([(await it.get('/a.html', MEMBER)).info, (await it.get('/a.html', STRANGER)).status]).toEqual([info, status]);
});

test('a public page that turns every HEAD away opens no session', async () => {
  const script = (request, response) =>
    request.url === '/public' ? request.method === 'HEAD' && response.writeHead(404).end() : club(request, response);
  const it = await scene({ farm: SESSIONS, script });
  for (let sent = 0; sent < 3; sent++) await it.get('/a.html', MEMBER);
  await it.get('/public', STRANGER);
  expect((await it.get('/a.html', STRANGER)).status).toBe(401);
});

test('a late 200 does not reopen a session that ended while it was on its way', async () => {
  const script = (request, response) =>
    request.url === '/sign-out' ? response.writeHead(401).end() : club(request, response);
  const it = await scene({ farm: SESSIONS, script });
  for (let sent = 0; sent < 3; sent++) await it.get('/a.html', MEMBER);
  const held = it.render.hold('/slow');
  const late = it.get('/slow', MEMBER);
  await held.arrived;
  await it.get('/sign-out', MEMBER);
  held.open();
  expect((await late).status).toBe(200);
  expect((await it.get('/a.html', MEMBER)).info).toBe('not cacheable: session not valid');
});

async function signedIn() {
  const script = (request, response) =>
    request.url === '/sign-out' ? response.writeHead(401).end() : club(request, response);
  const it = await scene({ farm: SESSIONS, script });
  for (let sent = 0; sent < 2; sent++) await it.get('/a.html', MEMBER);
  const isLive = async () => (await it.get('/a.html', MEMBER)).info === 'cached';
  expect(await isLive()).toBe(true);
  return { it, isLive };
}

test.each([
  ['is read-only', ['writeFileSync', 'unlinkSync', 'utimesSync', 'accessSync'], 'EROFS'],
  ['lets no file be removed', ['writeFileSync', 'unlinkSync'], 'EACCES'],
])('a session that ends while the disk %s stays ended', async (_, calls, code) => {
  const { it, isLive } = await signedIn();
  let isBroken = true;
  for (const call of calls) before(call, (path) => isBroken && `${path}`.includes('/sessions/') && failWith(code));
  await it.get('/sign-out', MEMBER);
  it.render.script = (_, response) => response.writeHead(500).end();
  expect(await isLive()).toBe(false);
  // Like another worker, the new farm has not seen the 401.
  await it.server.reload();
  expect(await isLive()).toBe(false);
  isBroken = false;
  it.clock.advance(1000);
  expect(await isLive()).toBe(false);
});

test.each([
  ['no room', (path) => writeFileSync(Buffer.from(path), '')],
  ['no inodes', () => {}],
])('a late 200 does not reopen a session that ended while the disk had %s', async (_, leave) => {
  const { it, isLive } = await signedIn();
  before('writeFileSync', (path) => {
    if (typeof path !== 'string' || !path.endsWith('.ended')) return;
    leave(path);
    failWith('ENOSPC');
  });
  for (const path of ['/slow-1', '/slow-2']) {
    const held = it.render.hold(path);
    const late = it.get(path, MEMBER);
    await held.arrived;
    await it.get('/sign-out', MEMBER);
    held.open();
    await late;
    expect([await isLive(), await isLive()]).toEqual([false, true]);
  }
});

test('a late 200 does not reopen a session that ended in a directory that cannot be written', async () => {
  const { it, isLive } = await signedIn();
  const held = it.render.hold('/slow');
  const late = it.get('/slow', MEMBER);
  await held.arrived;
  // Like another worker, the new farm shares no memory with the one that has the slow request.
  await it.server.reload();
  before('writeFileSync', (path) => `${path}`.endsWith('.ended') && failWith('EACCES'));
  before('unlinkSync', (path) => `${path}`.endsWith('.session') && failWith('EACCES'));
  before('accessSync', (path) => `${path}`.endsWith('/sessions') && failWith('EACCES'));
  await it.get('/sign-out', MEMBER);
  held.open();
  await late;
  expect(await isLive()).toBe(false);
});

test.each([
  [9000, true],
  [11_000, false],
  [95_000, false],
])('a shorter /timeout applies to a session that has been idle for %i ms', async (idleMs, expected) => {
  const { it, isLive } = await signedIn();
  writeFileSync(it.entry, readFileSync(it.entry, 'utf8').replace('/timeout "100"', '/timeout "10"'));
  await it.server.reload();
  it.clock.advance(idleMs);
  expect(await isLive()).toBe(expected);
});

test.each([
  ['md5', '5ebe2294ecd0e0f08eab7690d2a6ee69'],
  ['hex', '736563726574'],
])('/encode %s', async (encode, written) => {
  const script = ({ headers }, response) => !headers.authorization && response.writeHead(401).end();
  const it = await scene({ farm: `/sessionmanagement { /directory "sessions" /encode "${encode}" }`, script });
  for (let sent = 0; sent < 2; sent++) await it.get('/a.html', { Authorization: 'secret' });
  expect(it.cached()).toEqual(['/a.html']);
  const [name] = filesIn(`${it.folder}/sessions`);
  expect(readFileSync(`${it.folder}/sessions${name}`, 'utf8')).toBe(`dispatchd-session 1 ${encode} ${written}\n`);
});

const vanity = (more = '') => `/filter { } /vanity_urls { /url "/list" /file "vanity.txt" /delay "30" ${more} }`;
const listing = (text: string) => (request, response) => request.url === '/list' && response.end(text);

test('a vanity URL passes a filter that denies it, with no selector, suffix or other method', async () => {
  const it = await scene({ farm: vanity(), script: listing('/sale\r\n/café\n') });
  for (const path of ['/sale', '/sale.html', '/caf%C3%A9']) expect((await it.get(path)).status).toBe(200);
  for (const path of ['/sales', '/sale.json', '/sale.1.html', '/sale.html/x', '/sale;x', '/list'])
    expect((await it.get(path)).status).toBe(404);
  expect((await it.send('/sale', { method: 'POST' })).status).toBe(404);
});

test('many farms share the vanity list of the same renders, and each host finds its farm', async () => {
  const renders = [await startRender(listing('/sale')), await startRender(listing('/other'))];
  const farm = (port: number, name: number) => `/f${name} { /virtualhosts { "*.h${name}.test" }
    /renders { /r { /hostname "127.0.0.1" /port "${port}" } } ${vanity().replace('/file "vanity.txt"', '')} }`;
  const any = ([most, last]) => `/farms { ${[...Array(9).fill(most), last].map(farm).join('\n')} }`;
  const it = await scene({ renders, any });
  const statusOf = async (host: number, path: string) => (await it.get(path, { Host: `www.h${host}.test` })).status;
  const statuses = [statusOf(0, '/sale'), statusOf(8, '/sale'), statusOf(9, '/sale'), statusOf(9, '/other')];
  expect(await Promise.all(statuses)).toEqual([200, 200, 404, 200]);
  expect(renders[0].urls().filter((url) => url === '/list')).toHaveLength(1);
});

test("a farm does not get its vanity list under another farm's time limit", async () => {
  const farm = (port: number, name: string, limit: number) => `/${name} { /virtualhosts { "${name}" }
    /renders { /r { /hostname "127.0.0.1" /port "${port}" /receiveTimeout "${limit}" } } ${vanity()} }`;
  const any = ([port]) => `/farms { ${farm(port, 'api', 1000)} ${farm(port, 'www', 9000)} }`;
  const it = await scene({ any, script: listing('/sale') });
  for (const name of ['api', 'www']) expect((await it.get('/sale', { Host: name })).status).toBe(200);
  expect(it.render.urls().filter((url) => url === '/list')).toHaveLength(2);
});

test.each([
  ['its head', () => true],
  ['the end of its body', (_, response) => response.write('/old\n')],
])('a fetch of the vanity list that waits for %s is given up after 60 s', async (_, script) => {
  const it = await scene({ farm: vanity(), script });
  await until(() => it.render.seen.length === 1);
  it.render.script = listing('/new');
  it.clock.advance(60_000);
  await it.clock.waiting(10_000);
  it.clock.advance(10_000);
  await it.clock.waiting(30_000);
  expect((await it.get('/new')).status).toBe(200);
  expect(it.log.join()).toContain('not refreshed: it took over 60 s');
});

test.each([
  [500, ''],
  [200, '\n<!doctype html>\n// Sign in'],
  [200, 'Down for maintenance'],
])('the vanity list is refreshed, and outlives a refresh that gets %i %j, and a restart', async (status, body) => {
  const it = await scene({ farm: vanity('/loadOnStartup "0"'), script: listing('/old') });
  await it.flush('/barrier', 'Test');
  expect(it.render.seen).toEqual([]);
  expect((await it.get('/old')).status).toBe(200);
  it.render.script = listing('/new');
  it.clock.advance(30_000);
  await it.clock.waiting(30_000);
  expect([(await it.get('/old')).status, (await it.get('/new')).status]).toEqual([404, 200]);
  it.render.script = (request, response) => request.url === '/list' && response.writeHead(status).end(body);
  it.clock.advance(30_000);
  await until(() => it.log.join().includes('not refreshed'));
  expect((await it.get('/new')).status).toBe(200);
  await it.restart();
  expect((await it.get('/new')).status).toBe(200);
});

test('a body that follows the answer to a HEAD opens no session', async () => {
  const owesBody = new Set();
  const it = await scene({
    farm: SESSIONS,
    script(request, response) {
      const { method, url, socket } = request;
      if (owesBody.delete(socket)) return socket.write('HTTP/1.1 401 No\r\nContent-Length: 0\r\n\r\n');
      if (url.startsWith('/club')) return club(request, response);
      if (method === 'HEAD') owesBody.add(socket);
      return response.writeHead(200, { 'Content-Length': 4 }).end('page');
    },
  });
  for (const _ of ['opens', 'stores']) await it.get('/club/a.html', MEMBER);
  await it.send('/upload.txt', { method: 'HEAD' });
  for (const who of [{ Cookie: 'token=first' }, STRANGER]) {
    await it.get('/public.html', who);
    expect((await it.get('/club/a.html', who)).status).toBe(401);
  }
});

test.each([200, 404, 405])("a guest's requests open no further connections if a HEAD gets %i", async (status) => {
  const script = ({ method, url }, response) =>
    response.writeHead(method === 'HEAD' && url === '/live' ? status : 200, { 'Content-Length': 4 }).end('page');
  const it = await scene({ farm: SESSIONS, script });
  await it.get('/public.html', STRANGER);
  for (let sent = 0; sent < 10; sent++) await it.get('/live', STRANGER);
  expect(new Set(it.render.seen.map(({ socket }) => socket)).size).toBeLessThanOrEqual(4);
});

test('a vanity list that cannot be saved is used, and fetched again only after its delay', async () => {
  const it = await scene({ farm: vanity(), script: listing('/sale'), files: { 'vanity.txt/in-the-way': '' } });
  await it.clock.waiting(30_000);
  expect([(await it.get('/sale')).status, it.log.join()]).toEqual([200, expect.stringContaining('were not saved')]);
  expect(filesIn(it.folder).filter((name) => name.endsWith('.tmp'))).toEqual([]);
});
