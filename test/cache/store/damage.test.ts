import { mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatSidecar, parseSidecar } from '../../../src/cache/layout/sidecar.ts';
import { isFieldValue } from '../../../src/http/field.ts';
import { HeaderList } from '../../../src/http/headers.ts';
import { filesIn } from '../../support/files.ts';
import { fuzzRuns } from '../../support/fuzz.ts';
import { scene } from '../../support/scene.ts';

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

test('fuzz: a damaged sidecar is refused, or holds only headers that are safe to send', { timeout: 600_000 }, () => {
  const whole = formatSidecar(4, 5, {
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
