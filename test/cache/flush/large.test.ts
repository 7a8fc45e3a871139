import fs, { existsSync, readdirSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { expect, onTestFinished, test, vi } from 'vitest';
import { CacheClock } from '../../../src/cache/cache-clock.ts';
import { planOutdateAll } from '../../../src/cache/flush/plan.ts';
import { FlushRounds } from '../../../src/cache/flush/rounds.ts';
import { Trash } from '../../../src/cache/flush/trash.ts';
import { FakeClock } from '../../support/clock.ts';
import { folderWith, writeFiles } from '../../support/files.ts';
import { before, failWith } from '../../support/fs-faults.ts';
import { until } from '../../support/http.ts';
import { scene } from '../../support/scene.ts';

const many = (count: number, name: (index: number) => string) =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [name(index), 'x']));

test('a deleted tree is out of reach when the flush is answered, and the trash is emptied afterwards', async () => {
  const it = await scene({ files: many(600, (index) => `docroot/site/${index % 7}/${index % 3}/${index}.css`) });
  expect(await it.infos('/site/0/0/0.css')).toEqual(['cached']);
  await it.flush('/site', 'Delete');
  expect(existsSync(`${it.docroot}/site`)).toBe(false);
  expect(await it.infos('/site/0/0/0.css')).toEqual(['caching']);
  await until(() => readdirSync(`${it.docroot}/.dispatchd/trash`).length === 0);
  expect(it.cached()).toEqual(['/site/0/0/0.css']);
});

test('a start empties the trash that an earlier run left', async () => {
  const it = await scene({ files: many(50, (index) => `docroot/.dispatchd/trash/old/${index % 5}/${index}.css`) });
  await until(() => readdirSync(`${it.docroot}/.dispatchd/trash`).length === 0);
  expect(readdirSync(`${it.docroot}/.dispatchd/trash`)).toEqual([]);
});

test('what cannot be removed does not keep the rest in the trash', async () => {
  const docroot = folderWith({
    ...many(20, (index) => `.dispatchd/trash/${index % 4}/${index % 3}/${index}.css`),
    ...many(4, (index) => `.dispatchd/trash/${index}/locked.css`),
  });
  before('unlinkSync', (path) => path.endsWith('locked.css') && failWith('EACCES'));
  const warnings = [];
  new Trash((_, message) => warnings.push(message)).empty(docroot);
  await until(() => readdirSync(`${docroot}/.dispatchd/trash`).length === 4 && warnings.length >= 16);
  expect(readdirSync(`${docroot}/.dispatchd/trash/0`)).toEqual(['locked.css']);
  expect(warnings[0]).toContain('EACCES');
});

test('a folder is emptied though it came while a start was finding no trash', async () => {
  const docroot = folderWith({ 'site/a.css': 'x' });
  vi.spyOn(fs.promises, 'opendir').mockRejectedValueOnce(Object.assign(new Error('absent'), { code: 'ENOENT' }));
  syncBuiltinESMExports();
  onTestFinished(() => {
    vi.restoreAllMocks();
    syncBuiltinESMExports();
  });
  const trash = new Trash(() => {});
  trash.empty(docroot);
  await trash.take(docroot, `${docroot}/site`);
  await until(() => readdirSync(`${docroot}/.dispatchd/trash`).length === 0);
  expect(readdirSync(docroot)).toEqual(['.dispatchd']);
});

test('a large folder is listed once, and later flushes still find every file of their handle', async () => {
  const it = await scene({ files: many(600, (index) => `docroot/news/${index}.css`) });
  await it.flush('/news/1');
  const spies = [vi.spyOn(fs, 'readdirSync'), vi.spyOn(fs.promises, 'opendir')];
  syncBuiltinESMExports();
  onTestFinished(() => {
    vi.restoreAllMocks();
    syncBuiltinESMExports();
  });
  await it.flush('/news/5');
  const paths = ['/news/2.css', '/news/2.new.selector.json', '/news/2.html/suffix.css'];
  await it.infos(...paths);
  await it.flush('/news/2');
  expect(spies.flatMap((spy) => spy.mock.calls).filter(([path]) => `${path}`.endsWith('/news'))).toEqual([]);
  expect(await it.infos(...paths, '/news/20.css')).toEqual(['caching', 'caching', 'caching', 'cached']);

  writeFiles(it.docroot, { 'news/3.by-hand.css': 'x' });
  await it.flush('/news/3');
  it.clock.advance(30_000);
  await until(() => !existsSync(`${it.docroot}/news/3.by-hand.css`));

  writeFiles(it.docroot, { 'news/4.quiet.css': 'x' });
  // A folder's time moves in ticks, and the last deletion may have been within this one.
  fs.utimesSync(`${it.docroot}/news`, 1, 1);
  await it.flush('/news/4');
  expect(existsSync(`${it.docroot}/news/4.quiet.css`)).toBe(false);
});

const PLAN = planOutdateAll('/docroot');

function rounds() {
  const [clock, sent, batches] = [new FakeClock(), [], []];
  const worker = { send: (message) => sent.push(message), kill: vi.fn() };
  const applier = { apply: async (plans) => batches.push(plans.length) && plans.map(() => ({ deleted: 0 })) };
  const host = {
    workers: new Set([worker]),
    cacheClock: new CacheClock(clock),
    clock,
    applier,
    onBegin() {},
    leave() {},
  };
  return { clock, sent, batches, worker, it: new FlushRounds(host) };
}

test('a burst of flushes shares a few rounds', async () => {
  const { it, worker, batches } = rounds();
  worker.send = ({ step }) => queueMicrotask(() => it.acknowledge(worker, step));
  await Promise.all(Array.from({ length: 2000 }, () => it.flush(PLAN)));
  expect([batches.length < 20, batches.reduce((sum, size) => sum + size)]).toEqual([true, 2000]);
});

test("a worker is ended for its own silence, and not for the primary's stall", () => {
  const { it, clock, worker } = rounds();
  void it.flush(PLAN);
  clock.advance(60_000);
  expect(worker.kill).not.toHaveBeenCalled();
  clock.run(5000);
  expect(worker.kill).toHaveBeenCalledOnce();
});

test.each([3, 300])(
  'a page in memory is gone after its flush and %i others, and its neighbours stay',
  async (others) => {
    const it = await scene();
    const paths = ['/a/page.css', '/a/page2.css', '/b/page.css'];
    await it.infos(...paths, ...paths, ...paths);
    await it.flush('/a/page');
    await Promise.all(Array.from({ length: others }, (_, index) => it.flush(`/other/${index}`)));
    expect(await it.infos(...paths)).toEqual(['caching', 'cached', 'cached']);
  },
);
