import { expect, test } from 'vitest';
import { listCache } from '../../../src/inspect/cache/list-cache.ts';
import { load } from '../../../src/load/load.ts';
import { writeFiles } from '../../support/files.ts';
import { makeClosedFolder } from '../../support/fs-faults.ts';
import { ALL, anyText, scene } from '../../support/scene.ts';

async function pathsBeside(closed: string) {
  const it = await scene();
  await it.get('/a.css');
  makeClosedFolder(`${it.docroot}/${closed}`);
  return [...listCache(it.server.configuration, '*')].map(({ path }) => path);
}

test('a lost+found that is closed to us is passed over', async () => {
  expect(await pathsBeside('lost+found')).toEqual(['/a.css']);
});

test('any other folder that cannot be read fails the list', async () => {
  await expect(pathsBeside('closed')).rejects.toThrow('EACCES');
});

test('a file that /rules no longer allow is unusable, and a long name is judged whole', async () => {
  const it = await scene();
  await it.infos('/a.css', '/b.js', '/c%3Bx.css', `/${'n'.repeat(300)}.css`);
  const cache =
    '/rules { /0 { /glob "*" /type "deny" } /1 { /glob "*.css" /type "allow" } /2 { /glob "*;*" /type "deny" } }';
  writeFiles(it.folder, { 'dispatcher.any': anyText({ cache }) });
  const files = [...listCache(load(it.entry).configuration, '*', it.clock)];
  expect(files.map(({ path, state, reason }) => `${path.slice(0, 6)} ${state} ${reason}`)).toEqual([
    '/a.css fresh cached',
    '/b.js unusable cache-rules',
    '/c%3Bx unusable cache-rules',
    '/nnnnn fresh cached',
  ]);
});

test('variants are told apart, and a file below a reserved name is none', async () => {
  const it = await scene();
  await it.infos('/a.html', '/a.html/b.css', '/q;a+b.json', '/q;a%2Bb+.json');
  const files = [...listCache(it.server.configuration, '*', it.clock)];
  expect(files.map(({ path, variant }) => [path, variant])).toEqual([
    ['/a.html', null],
    ['/a.html/b.css', null],
    ['/q;a+b+.json', expect.stringMatching(/^[\w-]+$/)],
    ['/q;a+b.json', expect.stringMatching(/^[\w-]+$/)],
  ]);
});

test('a farm of the same docroot that judges a file differently is named', async () => {
  const other = `/other { /virtualhosts { "other" } /cache { /docroot "docroot" /rules ${ALL} } }`;
  const it = await scene({ any: (ports) => anyText({ ports }).replace(/}$/, `${other} }`) });
  await it.infos('/a.css', '/a.html');
  await it.flush('/b');
  const [style, page] = listCache(it.server.configuration, '*', it.clock);
  expect(style).not.toHaveProperty('disagreeing');
  expect(page).toMatchObject({ state: 'stale', farm: 'site', disagreeing: [{ state: 'fresh', farm: 'other' }] });
});

test.each([
  ['/%C3%BC%20*', ['/ü a.css']],
  ['/ü *', ['/ü a.css']],
  ['/%C3%BC%20[a-c].css', ['/ü a.css']],
  ['/%2A', []],
  ['/[%21x]*', []],
  ['/c%5B%2A%5D.css', ['/c[*].css']],
])('the glob %s finds %j', async (glob, paths) => {
  const it = await scene();
  await it.infos('/%C3%BC%20a.css', '/b.css', '/c%5B%2A%5D.css');
  expect([...listCache(it.server.configuration, glob)].map(({ path }) => path)).toEqual(paths);
});
