import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { createServer as createTlsServer } from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { entryFields, resetFields } from '../../src/fleet/entry.ts';
import { Fleet } from '../../src/fleet/fleet.ts';
import { readPosition, writePosition } from '../../src/fleet/position.ts';
import { certificateFor } from '../support/certificates.ts';
import { launch, run } from '../support/cli.ts';
import { folderWith } from '../support/files.ts';
import { ask, freePort, gate, startRender, until } from '../support/http.ts';
import { anyText, loadText } from '../support/scene.ts';

const PASSWORD = 'p@ss-w0rd';
const STREAM = 'dispatchd:flushes';

const lastId = (redis) => `${redis.command('XREVRANGE', STREAM, '+', '-', 'COUNT', '1')}`.split('\n')[0];
const hasSavedLastId = ({ folder }, redis) => readPosition(`${folder}/docroot`, STREAM) === lastId(redis);

async function fleet(size: number, { secure = false } = {}) {
  const [render, { cert, key }, port] = [await startRender(), await certificateFor('127.0.0.1'), await freePort()];
  const home = folderWith({ cert, key });
  const listening = secure
    ? [
        '--port',
        '0',
        '--tls-port',
        port,
        '--tls-cert-file',
        'cert',
        '--tls-key-file',
        'key',
        '--tls-auth-clients',
        'no',
      ]
    : ['--port', port];
  let server;
  const redis = {
    async start() {
      server = spawn('redis-server', ['--bind', '127.0.0.1', '--save', '', '--requirepass', PASSWORD, ...listening], {
        cwd: home,
      });
      let said = '';
      server.stdout.on('data', (chunk) => {
        said += chunk;
      });
      await once(server, 'spawn');
      await until(() => said.includes('Ready to accept'));
    },
    stop: () => server.kill('SIGKILL') && once(server, 'exit'),
    command: (...words: string[]) =>
      execFileSync('redis-cli', ['-p', `${port}`, ...words], { env: { ...process.env, REDISCLI_AUTH: PASSWORD } }),
  };
  await redis.start();
  onTestFinished(() => void server.kill('SIGKILL'));
  const url = `redis${secure ? 's' : ''}://:${encodeURIComponent(PASSWORD)}@127.0.0.1:${port}`;
  const startNode = async (
    folder = folderWith({ 'dispatcher.any': anyText({ ports: [render.port], cache: '/gracePeriod "60"' }) }),
    workers = '1',
  ) => {
    const node = await launch(['serve', `${folder}/dispatcher.any`, '--workers', workers, '--admin', '127.0.0.1:0'], {
      env: { DISPATCHD_FLEET: url, NODE_EXTRA_CA_CERTS: `${home}/cert` },
    });
    const adminPort = Number((await node.said(/admin on http:\/\/127.0.0.1:(\d+)/))[1]);
    const versionOf = async (path: string) => (await node.get(path)).text.slice(-2);
    const kill = () => node.child.kill('SIGKILL') && node.exited;
    return { ...node, folder, versionOf, kill, admin: (path: string) => ask(adminPort, path) };
  };
  const nodes = await Promise.all(
    Array.from({ length: size }, (_, index) => startNode(undefined, index === 1 ? '2' : '1')),
  );
  for (const node of nodes) for (const path of ['/a.css', '/b.css', '/a.css', '/b.css']) await node.get(path);
  render.version = 2;
  return { render, redis, nodes, startNode, url };
}

test.each([false, true])('one flush reaches all three nodes, and nothing else (TLS: %s)', async (secure) => {
  const { nodes } = await fleet(3, { secure });
  expect((await nodes[0].flush('/a')).status).toBe(200);
  for (const node of nodes) {
    await node.said(/Activation detected/);
    expect([await node.versionOf('/a.css'), await node.versionOf('/a.css'), await node.versionOf('/b.css')]).toEqual([
      'v2',
      'v2',
      'v1',
    ]);
    expect((await node.admin('/metrics')).text.split('\n')).toEqual(
      expect.arrayContaining([
        'dispatchd_fleet_connected 1',
        'dispatchd_flushes_total{farm="site",action="Activate",result="ok"} 1',
      ]),
    );
  }
});

test('a node that was killed replays what it missed before it serves, and keeps the rest', async () => {
  const { nodes, startNode } = await fleet(3);
  await nodes[2].kill();
  for (let count = 0; count < 250; count++) await nodes[0].flush(`/other${count}`);
  await nodes[1].flush('/a');
  const again = await startNode(nodes[2].folder);
  expect([
    await again.versionOf('/a.css'),
    await again.versionOf('/b.css'),
    (await again.admin('/readyz')).status,
  ]).toEqual(['v2', 'v1', 200]);
});

/** Two nodes before one CDN, which tells them apart by the path of their purges. */
async function fleetWithCdn() {
  const { render, redis, startNode } = await fleet(0);
  const cdn = await startRender((_, response) => response.end('{}'));
  const startWithCdn = (name: string, files = {}) => {
    const cache = `/cdn { /edge { /type "purge" /url "http://127.0.0.1:${cdn.port}/${name}" } }`;
    return startNode(folderWith({ 'dispatcher.any': anyText({ ports: [render.port], cache }), ...files }));
  };
  const [first, late] = [await startWithCdn('first'), await startWithCdn('late')];
  const keysOfPage = (await late.get('/a.html')).headers['surrogate-key'].split(' ');
  const hasPurgedPage = (name: string) =>
    cdn.seen.some(
      ({ url, headers }) => url === `/${name}` && keysOfPage.some((key) => headers['surrogate-key'].includes(key)),
    );
  /** Whether the second node has sent or queued the key that all answers carry. */
  const latePurgesAll = () => {
    const folder = `${late.folder}/docroot/.dispatchd/cdn-1`;
    const queues = existsSync(folder)
      ? readdirSync(folder).map((name) => readFileSync(`${folder}/${name}`, 'utf8'))
      : [];
    const calls = cdn.seen.filter(({ url }) => url === '/late').map(({ headers }) => headers['surrogate-key']);
    return [...queues, ...calls].some((text) => text.includes(keysOfPage[0]));
  };
  return { redis, first, late, startNode, startWithCdn, hasPurgedPage, latePurgesAll };
}

/** The purges of a replay are on disk before the node is ready. */
const hasQueuedPurges = ({ folder }) => existsSync(`${folder}/docroot/.dispatchd/cdn-1`);

test.each([true, false])('a node that hears of a flush late purges the CDN again (cut off: %s)', async (isCutOff) => {
  const { redis, first, late, hasPurgedPage } = await fleetWithCdn();
  late.child.kill('SIGSTOP');
  onTestFinished(() => void late.child.kill('SIGCONT'));
  if (isCutOff) redis.command('CLIENT', 'KILL', 'TYPE', 'normal');
  await until(async () => (await first.flush('/a')).status === 200);
  await until(() => hasPurgedPage('first'));
  expect(hasPurgedPage('late')).toBe(false);
  late.child.kill('SIGCONT');
  await until(() => hasPurgedPage('late'));
});

test.each(['kept', 'trimmed'])('a node that restarts purges what it missed of a stream that was %s', async (stream) => {
  const { redis, first, late, startNode, hasPurgedPage } = await fleetWithCdn();
  await late.kill();
  await first.flush('/a');
  if (stream === 'trimmed') redis.command('XTRIM', STREAM, 'MAXLEN', '1');
  expect(hasQueuedPurges(await startNode(late.folder))).toBe(true);
  await until(() => hasPurgedPage('late'));
});

test.each(['cut off', 'stopped'])('a node that is emptied and then %s is not taken for new', async (event) => {
  const { redis, first, late, startNode, hasPurgedPage } = await fleetWithCdn();
  rmSync(`${late.folder}/docroot`, { recursive: true });
  if (event === 'cut off') {
    redis.command('CLIENT', 'KILL', 'TYPE', 'normal');
    await late.said(/cannot follow the fleet's stream/);
  }
  late.child.kill(event === 'cut off' ? 'SIGKILL' : 'SIGTERM');
  await late.exited;
  await until(async () => (await first.flush('/a')).status === 200);
  expect(hasQueuedPurges(await startNode(late.folder))).toBe(true);
  await until(() => hasPurgedPage('late'));
});

test('a node purges nothing when it joins, or restarts without having missed a flush', async () => {
  const { first, late, startNode, startWithCdn } = await fleetWithCdn();
  await late.kill();
  expect(hasQueuedPurges(await startNode(late.folder))).toBe(false);
  await first.flush('/a');
  expect(hasQueuedPurges(await startWithCdn('new'))).toBe(false);
  // A reload leaves this mark too.
  expect(hasQueuedPurges(await startWithCdn('moved', { 'docroot/.dispatchd/stale-before': '' }))).toBe(false);
});

test('a node that has served without ever reaching Redis purges everything after a restart', async () => {
  const { redis, startNode, startWithCdn, hasPurgedPage } = await fleetWithCdn();
  await redis.stop();
  const blind = await startWithCdn('blind');
  await blind.kill();
  expect(hasQueuedPurges(blind)).toBe(false);
  await redis.start();
  await startNode(blind.folder);
  await until(() => hasPurgedPage('blind'));
});

test('after a trimmed stream, the whole cache of a node that was away is stale', async () => {
  const { nodes, startNode, redis } = await fleet(3);
  await nodes[2].kill();
  for (const handle of ['/a', '/other']) await nodes[0].flush(handle);
  redis.command('XTRIM', STREAM, 'MAXLEN', '1');
  const again = await startNode(nodes[2].folder);
  expect([await again.versionOf('/a.css'), await again.versionOf('/b.css')]).toEqual(['v2', 'v2']);
});

test('with Redis down nodes serve, flush locally and answer 503; once it is back empty, nothing old is fresh', async () => {
  const { nodes, startNode, redis } = await fleet(3);
  await nodes[2].kill();
  await redis.stop();
  expect((await nodes[0].flush('/a')).status).toBe(503);
  expect([await nodes[0].versionOf('/a.css'), await nodes[1].versionOf('/a.css')]).toEqual(['v2', 'v1']);
  const blind = await startNode(nodes[2].folder);
  expect(await blind.versionOf('/b.css')).toBe('v2');

  await redis.start();
  for (const node of [nodes[0], nodes[1], blind]) {
    await node.said(/trimmed or lost/);
    expect([await node.versionOf('/a.css'), await node.versionOf('/b.css')]).toEqual(['v2', 'v2']);
    expect(node.output()).not.toMatch(/w0rd/);
  }
  expect((await nodes[0].flush('/a')).status).toBe(200);
});

test('when Redis comes back from an older snapshot, a node that was away hears of it from the others', async () => {
  const { nodes, startNode, redis } = await fleet(2);
  await nodes[1].kill();
  redis.command('SAVE');
  await nodes[0].flush('/a');
  await redis.stop();
  await redis.start();
  await nodes[0].said(/other nodes have been told/);
  const again = await startNode(nodes[1].folder);
  expect(await again.versionOf('/a.css')).toBe('v2');
});

test('a node whose own entry is lost takes it that those of others are lost too', async () => {
  const { nodes, redis } = await fleet(1);
  const [node] = nodes;
  redis.command('ACL', 'SETUSER', 'default', '-xrange');
  await node.flush('/a');
  const id = lastId(redis);
  redis.command('XDEL', STREAM, id);
  redis.command('ACL', 'SETUSER', 'default', '+xrange');
  await node.said(/other nodes have been told/);
  expect(await node.versionOf('/b.css')).toBe('v2');
});

test.each(['rolled back', 'emptied'])(
  'while a Redis that was %s refuses writes, the cache is stale once',
  async (how) => {
    const { nodes, redis, render } = await fleet(1);
    const [node] = nodes;
    await node.flush('/a');
    const id = lastId(redis);
    redis.command('ACL', 'SETUSER', 'default', '-xadd');
    redis.command(...(how === 'emptied' ? ['DEL', STREAM] : ['XDEL', STREAM, id]));
    await node.said(/NOPERM/);
    expect(await node.versionOf('/b.css')).toBe('v2');
    render.version = 3;
    const refusals = () => Number(/errorstat_NOPERM:count=(\d+)/.exec(`${redis.command('INFO', 'errorstats')}`)[1]);
    const before = refusals();
    await until(() => refusals() > before + 4);
    expect(await node.versionOf('/b.css')).toBe('v2');
    redis.command('ACL', 'SETUSER', 'default', '+xadd');
    if (how === 'rolled back') await node.said(/other nodes have been told/);
    expect((await node.flush('/a')).status).toBe(200);
  },
);

test('a node that cannot write a flush serves no old page, follows on, and does not purge everything', async () => {
  const { redis, first, late, latePurgesAll } = await fleetWithCdn();
  // Not even root can touch a folder as a file. Its old date outdates nothing.
  const blocked = ['.stat', '.dispatchd/stale-before'].map((name) => `${late.folder}/docroot/${name}`);
  const infoOf = async () => (await late.get('/a.html')).headers['x-cache-info'];
  expect(await infoOf()).toBe('cached');
  for (const path of blocked) {
    rmSync(path, { force: true });
    mkdirSync(path);
    utimesSync(path, 1000, 1000);
  }
  await first.flush('/a/b');
  await late.said(/until it can be marked as stale/);
  expect(await infoOf()).not.toBe('cached');
  await first.flush('/next');
  await late.said(/\/next/);
  expect(latePurgesAll()).toBe(false);
  for (const path of blocked) rmSync(path, { recursive: true });
  await until(() => hasSavedLastId(late, redis));
  await until(async () => (await infoOf()) === 'cached');
});

test('a loss that could not be announced is remembered after a restart, until another node announces it', async () => {
  const { nodes, redis, startNode } = await fleet(1);
  redis.command('ACL', 'SETUSER', 'default', '-xrange');
  await nodes[0].flush('/a');
  redis.command('XDEL', STREAM, lastId(redis));
  redis.command('ACL', 'SETUSER', 'default', '+xrange', '-xadd');
  await nodes[0].said(/cannot be told yet/);
  await nodes[0].kill();
  const again = await startNode(nodes[0].folder);
  await again.said(/cannot be told yet/);
  redis.command('ACL', 'SETUSER', 'other', 'on', '>other', '~*', '+@all');
  redis.command(
    '--no-auth-warning',
    '--user',
    'other',
    '--pass',
    'other',
    'XADD',
    STREAM,
    '*',
    ...resetFields('other'),
  );
  await again.said(/another node saw/);
  await until(() => hasSavedLastId(again, redis));
});

test('a snapshot that follows an empty, unwritable Redis is still announced', async () => {
  const { nodes, redis } = await fleet(1);
  redis.command('COPY', STREAM, 'snapshot');
  await nodes[0].flush('/a');
  await until(() => hasSavedLastId(nodes[0], redis));
  redis.command('ACL', 'SETUSER', 'default', '-xadd');
  redis.command('DEL', STREAM);
  await nodes[0].said(/trimmed or lost/);
  redis.command('RENAME', 'snapshot', STREAM);
  await nodes[0].said(/cannot be told yet/);
  redis.command('ACL', 'SETUSER', 'default', '+xadd');
  await nodes[0].said(/other nodes have been told/);
  expect(`${redis.command('XREVRANGE', STREAM, '+', '-', 'COUNT', '1')}`).toContain('reset');
});

test('a docroot that is added by a restart has a position at once, and a lost one is noticed', async () => {
  const { nodes, startNode } = await fleet(1);
  const { folder } = nodes[0];
  await nodes[0].kill();
  const farm = '/added { /renders { /r { /hostname "127.0.0.1" /port "1" } } /cache { /docroot "added" } }';
  const text = readFileSync(`${folder}/dispatcher.any`, 'utf8');
  writeFileSync(`${folder}/dispatcher.any`, text.replace(/\}$/, `${farm} }`));
  const second = await startNode(folder);
  const positionIn = (docroot: string) => readFileSync(`${folder}/${docroot}/.dispatchd/fleet-position`, 'utf8');
  expect(positionIn('added')).toBe(positionIn('docroot'));
  await second.kill();
  writeFileSync(`${folder}/added/.dispatchd/fleet-position`, positionIn('added').replace(/-\d+"/, '-99"'));
  expect(await (await startNode(folder)).versionOf('/a.css')).toBe('v2');
});

/** Two docroots ahead of a long replay. The position of the second is an entry that Redis has lost. */
async function replayWithLostPosition() {
  const { redis, url } = await fleet(0);
  const order = { action: 'Activate', handle: '/a', resourceOnly: false };
  const append = (count: number) =>
    `${redis.command('-r', `${count}`, 'XADD', STREAM, '*', ...entryFields('other', { farm: 'a', order }))}`.split(
      '\n',
    );
  const [kept, , lost] = append(203);
  redis.command('XDEL', STREAM, lost);
  append(1);
  const folder = folderWith({});
  const farmOf = (name: string) =>
    `/${name} { /renders { /r { /hostname "127.0.0.1" /port "1" } } /cache { /docroot "${folder}/${name}" } }`;
  const { configuration } = loadText(`/farms { ${farmOf('a')} ${farmOf('b')} }`);
  writePosition(`${folder}/a`, STREAM, kept);
  writePosition(`${folder}/b`, STREAM, lost);
  const startAndStop = async (onFlush: () => unknown) => {
    const flush = async () => (await onFlush()) && {};
    const node = new Fleet(url, { notify() {}, onApplied() {}, async purgeCdns() {}, flush });
    await node.start(configuration.dispatchers[0].farms);
    await node.stop();
  };
  return { redis, kept, lost, startAndStop, savedPosition: () => readPosition(`${folder}/b`, STREAM) };
}

test('a saved position that is lost stays on disk during a replay, so that a restart would find the loss', async () => {
  const { lost, startAndStop, savedPosition } = await replayWithLostPosition();
  const saved = new Set<string>();
  await startAndStop(() => saved.add(savedPosition()));
  expect([...saved]).toEqual([lost]);
  expect(savedPosition()).not.toBe(lost);
});

test('a saved position that is lost stays on disk if Redis goes away during the replay', async () => {
  const { redis, lost, startAndStop, savedPosition } = await replayWithLostPosition();
  let stopped;
  await startAndStop(() => (stopped ??= redis.stop()));
  expect(savedPosition()).toBe(lost);
});

test('a lost position is announced even if an earlier one has been trimmed', async () => {
  const { redis, kept, startAndStop } = await replayWithLostPosition();
  redis.command('XDEL', STREAM, kept);
  await startAndStop(() => true);
  expect(`${redis.command('XREVRANGE', STREAM, '+', '-', 'COUNT', '1')}`).toContain('reset');
});

test('rediss:// names its host in the handshake', async () => {
  const named = gate<string>();
  const server = createTlsServer({ SNICallback: (name, done) => named.open(name) ?? done(new Error('seen')) });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const folder = folderWith({ 'dispatcher.any': anyText() });
  await launch(['serve', `${folder}/dispatcher.any`, '--workers', '1'], {
    env: { DISPATCHD_FLEET: `rediss://localhost:${server.address().port}` },
  });
  expect(await named.opened).toBe('localhost');
});

test('entries are validated like any flush; one of a newer format makes everything stale', async () => {
  const {
    nodes: [node],
    redis,
  } = await fleet(1);
  redis.command('XADD', STREAM, '*', 'v', '1', 'action', 'Delete', 'handle', '/../');
  await node.said(/is ignored: CQ-Handle has a "\.\." segment/);
  expect(await node.versionOf('/a.css')).toBe('v1');
  redis.command('XADD', STREAM, '*', 'v', '2');
  await until(async () => (await node.versionOf('/a.css')) === 'v2');
});

test('a malformed URL is refused without being repeated', async () => {
  const { status, stderr } = await run(['serve', 'x', '--fleet', 'http://:w0rd@host']);
  expect([status, stderr.includes('w0rd')]).toEqual([2, false]);
});
