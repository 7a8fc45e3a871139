import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { entryFields, resetFields } from '../../../src/fleet/entry.ts';
import { Fleet } from '../../../src/fleet/fleet.ts';
import { readPosition, writePosition } from '../../../src/fleet/position.ts';
import { folderWith } from '../../support/files.ts';
import { fleet, hasSavedLastId, lastId, STREAM } from '../../support/fleet.ts';
import { until } from '../../support/http.ts';
import { anyText, loadText, scene } from '../../support/scene.ts';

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

test('a farm that was left out of a failed start is stale, since that start has replayed its flushes', async () => {
  const { render, url, startNode } = await fleet(0);
  const farmOf = (name: string, statfile: string) =>
    anyText({ ports: [render.port], cache: `/statfile "${statfile}"` })
      .replace('/site', `/${name}`)
      .slice('/farms {'.length, -1);
  const files = {
    'dispatcher.any': `/farms { ${farmOf('b', 'b.stat')} ${farmOf('a', 'a.stat')} }`,
    'without-a.any': `/farms { ${farmOf('b', 'b.stat')} }`,
  };
  const [first, second] = [await startNode(folderWith(files)), await startNode(folderWith(files))];
  await second.get('/a.html');
  await second.kill();
  render.version = 3;
  await first.flush('/b');
  const settings = { fleet: url, listen: [{ host: '127.0.0.1', port: first.port }] };
  await expect(scene({ folder: second.folder, entry: 'without-a.any', settings })).rejects.toThrow('port is in use');
  expect(await (await startNode(second.folder)).versionOf('/a.html')).toBe('v3');
});

test('a failed start with other settings that has replayed nothing leaves the cache fresh', async () => {
  const { render, nodes, url, startNode } = await fleet(2);
  const [{ folder, kill }, other] = nodes;
  await kill();
  writeFileSync(`${folder}/other.any`, anyText({ ports: [render.port], cache: '/statfileslevel "2"' }));
  const settings = { fleet: url, listen: [{ host: '127.0.0.1', port: other.port }] };
  await expect(scene({ folder, entry: 'other.any', settings })).rejects.toThrow('port is in use');
  expect(await (await startNode(folder)).versionOf('/a.css')).toBe('v1');
});
