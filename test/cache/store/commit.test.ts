import { rmSync, utimesSync } from 'node:fs';
import { expect, test } from 'vitest';
import { filesIn, writeFiles } from '../../support/files.ts';
import { scene } from '../../support/scene.ts';

test('a folder that takes the name during a fill sends the body to its reserved name, and gets no sidecar', async () => {
  const it = await scene({
    cache: '/enableTTL "1"',
    script: (_, response) => void response.setHeader('Cache-Control', 'max-age=60'),
  });
  const held = it.render.hold('/a.png');
  const answer = it.get('/a.png');
  await held.arrived;
  await it.get('/a.png/small.png');
  held.open();
  expect([(await answer).text, await it.infos('/a.png')]).toEqual(['/a.png v1', ['cached']]);
  expect(filesIn(it.docroot).filter((name) => name.startsWith('/a.png.'))).toEqual(
    ['', '.h', '.ttl'].map((ending) => `/a.png.body.dispatchd${ending}`),
  );
});

test('a newer version that another process stores during a fill stays', async () => {
  const it = await scene();
  const other = await scene({ folder: it.folder, renders: it.renders, clock: it.clock });
  const held = it.render.hold('/a.css');
  const answer = it.get('/a.css');
  await held.arrived;
  it.clock.advance(100);
  it.render.version = 2;
  await other.get('/a.css');
  held.open();
  expect((await answer).text).toBe('/a.css v1');
  expect(await it.get('/a.css')).toMatchObject({ info: 'cached', text: '/a.css v2' });
});

test('a newer file that is put there by hand during a fill stays', async () => {
  const it = await scene();
  const held = it.render.hold('/a.css');
  const answer = it.get('/a.css');
  await held.arrived;
  it.clock.advance(300);
  writeFiles(it.docroot, { 'a.css': 'by hand' });
  const written = new Date(it.clock.now() - 100);
  utimesSync(`${it.docroot}/a.css`, written, written);
  held.open();
  expect([(await answer).text, (await it.get('/a.css')).text]).toEqual(['/a.css v1', 'by hand']);
});

test('a sidecar whose body is gone is replaced, and its expiry with it', async () => {
  const it = await scene({ cache: '/enableTTL "1"' });
  await it.get('/a.css');
  await it.restart(() => {
    rmSync(`${it.docroot}/a.css`);
    writeFiles(it.docroot, { 'a.css.ttl': '' });
  });
  it.render.version = 22;
  await it.get('/a.css');
  await it.restart();
  it.clock.advance(3_600_000);
  expect(await it.get('/a.css')).toMatchObject({ info: 'cached', text: '/a.css v22' });
});
