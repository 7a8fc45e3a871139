import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { launch, MAIN } from '../support/cli.ts';
import { folderWith } from '../support/files.ts';
import { collect, gate, startRender, until } from '../support/http.ts';
import { anyText } from '../support/scene.ts';

const SIZES = { small: 2000, large: 9_000_000 };

/** A server whose docroot is a 2 MB tmpfs, in a mount namespace of its own that goes when it does. */
async function onSmallDisk(workers = '1') {
  const render = await startRender(({ url }, response) =>
    response.end(`${render.version}`.repeat(SIZES[/large/.test(url) ? 'large' : 'small'])),
  );
  const folder = folderWith({ 'dispatcher.any': anyText({ ports: [render.port] }), 'docroot/.keep': '' });
  const docroot = `${folder}/docroot`;
  const mountAndRun = [
    'unshare',
    '--map-root-user',
    '--mount',
    'sh',
    '-c',
    'mount -t tmpfs -o size=2m none "$0" && exec "$@"',
    docroot,
  ];
  const it = await launch(['serve', `${folder}/dispatcher.any`, '--workers', workers], {
    command: [...mountAndRun, process.execPath, MAIN],
  });
  const inside = (script: string) =>
    execFileSync(
      'nsenter',
      ['-t', `${it.child.pid}`, '-U', '-m', '--preserve-credentials', 'sh', '-c', script, docroot],
      { stdio: 'pipe' },
    );
  const warnings = () => it.output().match(/\[W\].*cannot write to/g) ?? [];
  return { ...it, render, inside, warnings };
}

test.each([
  ['full', 'cat /dev/zero > "$0/filler" || true', 'rm "$0/filler"'],
  ['read-only', 'mount -o remount,ro,bind "$0"', 'mount -o remount,rw,bind "$0"'],
])(
  'while the docroot is %s pages pass whole, with one warning; then caching resumes by itself',
  async (_, harm, mend) => {
    const it = await onSmallDisk();
    it.inside(harm);
    for (const name of ['small', 'large', 'small', 'large']) {
      const answers = await Promise.all([1, 2].map(() => it.get(`/${name}.html`)));
      expect(answers.map(({ text, info }) => [text === '1'.repeat(SIZES[name]), info])).toEqual(
        Array(2).fill([true, 'caching']),
      );
    }
    await until(() => it.warnings().length > 0);
    it.inside(mend);
    expect([(await it.get('/small.html')).info, (await it.get('/small.html')).info, it.warnings().length]).toEqual([
      'caching',
      'cached',
      1,
    ]);
  },
);

test('a disk that fills up in the middle of a body costs the visitor nothing', async () => {
  const it = await onSmallDisk();
  expect((await it.get('/large.html')).text === '1'.repeat(SIZES.large)).toBe(true);
  await until(() => `${it.inside('find "$0" -type f ! -name clock ! -name invalidation')}` === '');
});

test('a disk that fills up during a fill that two workers share breaks no visitor', async () => {
  const it = await onSmallDisk('2');
  const [body, rest] = [randomBytes(SIZES.large), gate()];
  it.render.script = (_, response) => {
    response.writeHead(200, { 'Content-Length': body.length }).write(body.subarray(0, 1_500_000));
    return rest.opened.then(() => response.end(body.subarray(1_500_000)));
  };
  const visitors = await Promise.all([1, 2, 3, 4].map(() => it.open('/large.zip')));
  expect(it.render.seen).toHaveLength(1);
  rest.open();
  for (const { bytes } of await Promise.all(visitors.map(collect))) expect(bytes.equals(body)).toBe(true);
  expect(it.render.seen).toHaveLength(1);
});

test('a flush that cannot delete answers 500, and succeeds when it is retried', async () => {
  const it = await onSmallDisk();
  await it.get('/small.css');
  it.render.version = 2;
  it.inside('mount -o remount,ro,bind "$0"');
  expect((await it.flush('/small', 'Activate', { 'CQ-Action-Scope': 'ResourceOnly' })).status).toBe(500);
  it.inside('mount -o remount,rw,bind "$0"');
  expect([(await it.flush('/small')).status, (await it.get('/small.css')).text[0]]).toEqual([200, '2']);
});

test('a re-fetch that cannot be stored does not hold up the next', async () => {
  const it = await onSmallDisk();
  await it.flush('/none', 'Activate', { 'Content-Type': 'text/plain' }, '/large.html\n/small.html');
  await until(() => it.render.urls().includes('/small.html'));
});
