import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatSidecar, parseSidecar } from '../src/cache/store/sidecar.ts';
import { isFieldValue } from '../src/http/field.ts';
import { HeaderList } from '../src/http/headers.ts';
import { run } from './support/cli.ts';
import { filesIn, folderWith } from './support/files.ts';
import { fuzzRuns } from './support/fuzz.ts';
import { collect, connect, startRender, until } from './support/http.ts';
import { anyText, scene } from './support/scene.ts';
import { twoWorkers } from './support/workers.ts';

const OK = 'HTTP/1.1 200 OK\r\n';
const LARGE = 'x'.repeat(3_000_000);

/** The render's bytes for one request; afterwards it behaves, and so must we. */
async function afterRenderSends(bytes: string) {
  const it = await scene({ script: (request) => request.socket.end(bytes, 'latin1') });
  const answer = await it.get('/a.html').catch(() => ({ status: 'broken' }));
  const cached = it.cached().map((name) => readFileSync(it.docroot + name, 'utf8'));
  it.render.script = undefined;
  expect((await it.get('/b.html')).text).toBe('/b.html v1');
  expect(readdirSync(`${it.docroot}/.dispatchd/tmp`)).toEqual([]);
  return { ...answer, cached };
}

test.each([
  ['a body cut short of its length', `${OK}Content-Length: 10\r\n\r\nhalf`],
  ['a large one cut short', `${OK}Content-Length: 9000000\r\n\r\n${LARGE}`],
  ['a chunked body cut short', `${OK}Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n`],
  ['a broken chunk', `${OK}Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\nzz\r\n`],
  ['garbage', '\x00\xffnot HTTP\r\n\r\n'],
  ['two lengths', `${OK}Content-Length: 4\r\nContent-Length: 2\r\n\r\nbody`],
  ['a length and chunks', `${OK}Content-Length: 4\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n`],
  ['a body that runs on past its length', `${OK}Content-Length: 4\r\n\r\nhalf and the rest`],
  ['a transfer coding of its own', `${OK}Transfer-Encoding: gzip, chunked\r\n\r\n4\r\nbody\r\n0\r\n\r\n`],
  ['huge headers', `${OK}X-Huge: ${'x'.repeat(100_000)}\r\nContent-Length: 4\r\n\r\nbody`],
  ['an unasked 101', 'HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: x\r\n\r\n'],
])('a render that sends %s: the visitor can tell, and nothing is stored', async (_, bytes) => {
  const { status, cached } = await afterRenderSends(bytes);
  expect([502, 'broken']).toContain(status);
  expect(cached).toEqual([]);
});

test('a body with no length that ends in a reset is not taken for whole', async () => {
  const it = await scene({ script: (request) => request.socket.write(`${OK}\r\nhalf`) });
  const response = await it.open('/a.html');
  it.render.seen[0].socket.resetAndDestroy();
  await expect(collect(response)).rejects.toThrow();
  expect(it.cached()).toEqual([]);
});

test.each(['100 Continue', '103 Early Hints\r\nLink: </a.css>'])('an unasked %j is skipped', async (interim) => {
  expect(await afterRenderSends(`HTTP/1.1 ${interim}\r\n\r\n${OK}Content-Length: 4\r\n\r\nbody`)).toMatchObject({
    status: 200,
    text: 'body',
    cached: ['body'],
  });
});

test('an encoded body that was not asked for keeps its label, and is not stored', async () => {
  const zipped = gzipSync('body');
  const answer = await afterRenderSends(
    `${OK}Content-Encoding: gzip\r\nContent-Length: ${zipped.length}\r\n\r\n${zipped.toString('latin1')}`,
  );
  expect(answer).toMatchObject({ bytes: zipped, headers: { 'content-encoding': 'gzip' }, cached: [] });
});

test('a docroot that is removed while serving comes back by itself', async () => {
  const it = await scene();
  await it.infos('/a/b.html', '/a/b.html');
  rmSync(it.docroot, { recursive: true });
  it.clock.advance(1000);
  expect(await it.infos('/a/b.html', '/a/b.html')).toEqual(['caching', 'cached']);
  rmSync(it.docroot, { recursive: true });
  expect((await it.flush('/other')).status).toBe(200);
});

test('a link in the docroot is not read, written or flushed through', async () => {
  const it = await scene({ cache: '/statfileslevel "2"', files: { 'outside/secret.html': 'secret' } });
  symlinkSync(`${it.folder}/outside`, `${it.docroot}/link`);
  for (const name of ['file.html', '.stat', 'new.html.h'])
    symlinkSync(`${it.folder}/outside/secret.html`, `${it.docroot}/${name}`);
  for (const path of ['/link/secret.html', '/link/new.html', '/file.html', '/new.html'])
    expect((await it.get(path)).text).toBe(`${path} v1`);
  for (const handle of ['/link/secret', '/file', '/link']) expect((await it.flush(handle, 'Delete')).status).toBe(200);
  expect([filesIn(`${it.folder}/outside`), readFileSync(`${it.folder}/outside/secret.html`, 'utf8')]).toEqual([
    ['/secret.html'],
    'secret',
  ]);
});

test('a handle too long for a name is flushed without a fuss; a flush that fails answers 500, and does what it can', async () => {
  const it = await scene();
  await it.get('/a.css');
  expect((await it.flush(`/${'x'.repeat(300)}/${'y'.repeat(5000)}`, 'Delete')).status).toBe(200);
  rmSync(`${it.docroot}/.stat`);
  mkdirSync(`${it.docroot}/.stat`);
  expect([(await it.flush('/a')).status, it.cached()]).toEqual([500, []]);
});

const isAlive = (pid: number) => {
  try {
    // A zombie has ended, though nobody may be there to collect it.
    return (
      process.kill(pid, 0) &&
      !(existsSync(`/proc/${pid}/stat`) && / Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8')))
    );
  } catch {
    return false;
  }
};

test('kill -9 at random moments of fills and flushes leaves nothing corrupt or outdated, and no litter', {
  timeout: 120_000,
}, async () => {
  const bodyOf = (version: number, url: string) =>
    `${version} `.padEnd(url.includes('large') ? 2_500_000 : 2000, `${version % 10}`);
  const render = await startRender(({ url }, response) => response.end(bodyOf(render.version, url)));
  const paths = ['/site/page.html', '/site/page.large.bin', '/site/other.html', '/site/page/_jcr_content/a.css'];
  let it = await twoWorkers({ render });
  let flushed = 1;
  const check = async (path: string) => {
    const least = flushed;
    const answer = await it.get(path).catch(() => undefined);
    const version = Number.parseInt(answer?.text, 10);
    if (answer) expect([path, version >= least, answer.text === bodyOf(version, path)]).toEqual([path, true, true]);
    return answer;
  };
  const publish = async () => {
    const version = ++render.version;
    if ((await it.flush('/site/page').catch(() => undefined))?.status === 200) flushed = version;
  };
  for (const [round, moment] of fc.sample(fc.integer({ min: 3, max: 25 }), { seed: 13, numRuns: 6 }).entries()) {
    const workers = await it.pids();
    const killsAll = round % 2 === 1;
    const fatal = render.seen.length + moment;
    let isOver = false;
    const kill = () => {
      if (render.seen.length < fatal || isOver) return;
      isOver = true;
      for (const pid of killsAll ? [it.child.pid, ...workers] : workers.slice(0, 1)) process.kill(pid, 'SIGKILL');
    };
    render.server.on('request', kill);
    const repeat = async (step) => {
      while (!isOver) await step();
    };
    await Promise.all([repeat(publish), ...paths.map((path) => repeat(() => check(path)))]);
    render.server.off('request', kill);
    await until(() => !isAlive(workers[0]) && (!killsAll || !isAlive(workers[1])));
    if (killsAll) it = await it.exited.then(() => twoWorkers({ render, folder: it.folder }));
    else await it.said(new RegExp(`worker ${workers[0]} has been replaced`));
    for (const path of paths) expect(await check(path)).toBeDefined();
  }
  expect(flushed).toBeGreaterThan(1);
  await until(() => readdirSync(`${it.docroot}/.dispatchd/tmp`).length === 0);
});

test('when the primary dies, its workers go too, and their temporary files are swept at the next start', async () => {
  const it = await twoWorkers({ script: (_, response) => response.write(LARGE) || true });
  const workers = await it.pids();
  const temporaries = () => readdirSync(`${it.docroot}/.dispatchd/tmp`);
  (await it.open('/a.bin')).on('error', () => {});
  await until(() => temporaries().length === 1);
  it.child.kill('SIGKILL');
  await until(() => !workers.some(isAlive));
  await twoWorkers({ render: it.render, folder: it.folder });
  await until(() => temporaries().length === 0);
});

test('on SIGTERM requests in flight finish, idle connections close, and every process exits', async () => {
  const it = await twoWorkers();
  const workers = await it.pids();
  const idle = await connect(it.port);
  await idle.send('GET /a HTTP/1.1\r\nHost: a\r\n\r\n');
  await idle.received('/a v1');
  const held = it.render.hold('/slow');
  const visit = it.get('/slow');
  await held.arrived;
  it.child.kill('SIGTERM');
  await idle.closed;
  held.open();
  expect([(await visit).text, await it.exited, workers.some(isAlive)]).toEqual(['/slow v1', [0, null], false]);
});

test('a request that outlasts the deadline is broken off', async () => {
  const it = await scene({ script: () => true });
  const visit = it.get('/never').catch((error) => error.code);
  await once(it.render.server, 'request');
  await it.server.stop();
  expect(await visit).toBe('ECONNRESET');
});

test.each(['1', '2'])(
  'a port in use or an unwritable docroot at start gets one clear line (workers: %s)',
  async (workers) => {
    const { port } = await startRender();
    const folder = folderWith({
      'dispatcher.any': anyText({ cache: '/allowedClients { { /type "deny" /glob "*" } }' }),
      file: '',
    });
    const serve = (...flags: string[]) =>
      run(['serve', `${folder}/dispatcher.any`, '--workers', workers, '--listen', `127.0.0.1:${port}`, ...flags]);
    expect(await serve()).toEqual({
      status: 1,
      stdout: '',
      stderr: `dispatchd: cannot listen on 127.0.0.1:${port}: the port is in use\n`,
    });
    expect(await serve('--cache-root', `${folder}/file`)).toEqual({
      status: 1,
      stdout: '',
      stderr: expect.stringMatching(/^dispatchd: cannot write to the docroot \S+ \(ENOTDIR\)[^\n]*\n$/),
    });
  },
);

test('fuzz: a damaged sidecar is refused, or holds only headers that are safe to send', { timeout: 600_000 }, () => {
  const whole = formatSidecar({
    size: 4,
    modifiedAt: 5,
    digest: 'abc',
    tags: ['/a'],
    headers: new HeaderList(['Content-Type', 'text/html']),
  });
  const edit = fc.tuple(
    fc.nat(whole.length),
    fc.nat(6),
    fc.oneof(fc.string({ maxLength: 3 }), fc.constantFrom('\\r\\n', '\\u2028', '","', 'null', '[', '{}', '1e999')),
  );
  let accepted = 0;
  const holds = (edits) => {
    const sidecar = parseSidecar(
      edits.reduce((text, [at, cut, added]) => text.slice(0, at) + added + text.slice(at + cut), whole),
    );
    accepted += Number(sidecar !== undefined);
    return (
      !sidecar ||
      (sidecar.headers.flat.every(isFieldValue) &&
        sidecar.headers.flat.length % 2 === 0 &&
        isFieldValue(sidecar.digest))
    );
  };
  fc.assert(fc.property(fc.array(edit, { minLength: 1, maxLength: 2 }), holds), fuzzRuns(14, 5000));
  expect(accepted).toBeGreaterThan(50);
});
