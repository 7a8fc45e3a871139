import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { CpuLimitError, withinCpuLimit } from '../../src/pattern/cpu-limit.ts';
import { until } from '../support/http.ts';
import { site } from '../support/site.ts';

test('time without a processor does not count, and time with one does', () => {
  const waitsLong = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 80);
  expect(withinCpuLimit(waitsLong)).toBe('timed-out');
  expect(() => withinCpuLimit(() => /^(a+)+$/.test(`${'a'.repeat(60)}!`))).toThrow(CpuLimitError);
});

const SLOW = '"expr=%{HTTP_USER_AGENT} =~ /^(?!probe).*a.*b.*c.*d$/"';
// It holds each of the pattern's literals, or the pattern would not be run.
const HOSTILE = { 'User-Agent': `d${'abc'.repeat(2000)}` };

test('a log condition that runs over the limit costs neither the answer nor the line', async () => {
  const it = await site(`CustomLog \${FOLDER}/access.log "%r" ${SLOW}`);
  expect((await it.get('/a', HOSTILE)).status).toBe(200);
  await until(() => readFileSync(`${it.folder}/access.log`, 'utf8') === 'GET /a HTTP/1.1\n');
  expect(it.log.at(-1)).toContain('20 ms of processor time');
});

test("a header condition that runs over the limit gives 500, and releases the render's answer", async () => {
  const it = await site(`Header set X-Slow 1 ${SLOW}`, { script: (_, response) => response.write('endless') || true });
  expect((await it.get('/a', HOSTILE)).status).toBe(500);
  await until(() => it.render.seen[0].socket.destroyed);
});
