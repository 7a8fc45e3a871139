import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { CLOSE, exchange, requestText } from '../../support/http.ts';
import { site } from '../../support/site.ts';

async function logged(format: string, headers = '', rules = '') {
  const it = await site(`${rules}\nCustomLog \${FOLDER}/a.log "${format}"`, {
    files: { passwords: 'ann:{SHA}none' },
    script: (_, response) =>
      response.writeHead(200, { 'Content-Type': 'text/html; charset=utf-8', 'Content-Length': 4 }).end('page'),
  });
  const answer = await exchange(it.port, requestText('/a.html', CLOSE + headers));
  await it.server.stop();
  return { line: readFileSync(`${it.folder}/a.log`, 'utf8').trimEnd(), answer, port: it.port };
}

test('%O counts the head too, and the length and type are those of the answer', async () => {
  const { line, answer } = await logged('%O %B %{Content-Length}o %{Content-Type}o');
  expect(line).toBe(`${answer.length} 4 4 text/html`);
});

test("the ports are the connection's own", async () => {
  const { line, port } = await logged('%{local}p %{remote}p');
  const [local, remote] = line.split(' ').map(Number);
  expect([local, remote > 1023 && remote !== port]).toEqual([port, true]);
});

test('a time may be given in any unit, and for either end of the request', async () => {
  const { line } = await logged(
    '%{sec}t%{msec_frac}t %{begin:msec}t %{sec}t%{usec_frac}t %{usec}t %{end:msec}t %{ms}T',
  );
  const time = line.split(' ')[1];
  const elapsedMs = Number(line.split(' ').at(-1));
  expect(time).toMatch(/^\d{13}$/);
  expect(line).toBe(`${time} ${time} ${time}000 ${time}000 ${Number(time) + elapsedMs} ${elapsedMs}`);
});

test.each([
  ['%{%X|%x|%Z|%%c}t', '', '', /^\d\d:\d\d:\d\d\|\d\d\/\d\d\/\d\d\|[A-Z][A-Z\d:+-]+\|%c$/],
  ['%h %{c}h %{remote}p', 'X-In: 8.8.8.8\r\n', 'RemoteIPHeader X-In', /^8.8.8.8 127.0.0.1 -$/],
  ['é %{X-In}i %{a}C', 'X-In: a\tb\r\nCookie: a=\r\n', '', /^é a\\tb -$/],
  ['%{Accept-Encoding}i', 'Accept-Encoding: gzip\r\n', 'Options +Includes', /^gzip$/],
  [
    '%u %>s',
    `Authorization: Basic ${btoa('a"n:wrong')}\r\n`,
    '<Location />\nAuthType Basic\nAuthName a\nAuthUserFile ${FOLDER}/passwords\nRequire valid-user\n</Location>',
    /^a\\"n 401$/,
  ],
])('%s is logged as in httpd', async (format, headers, rules, expected) => {
  expect((await logged(format, headers, rules)).line).toMatch(expected);
});
