import { expect, test } from 'vitest';
import { site } from '../support/site.ts';

test("what the rules made of one visitor's request is never used for another who differs in anything that they read", async () => {
  const it = await site(
    `RewriteEngine On
    RewriteCond %{HTTP:X-A} !^ok
    RewriteCond %{HTTP:X-A} (.+)
    RewriteRule ^/a.html /a-%1.html [PT]
    SetEnvIf X-B ^(b+)$ B=$1
    SetEnvIf ^X-C . C
    SetEnvIfExpr "%{TIME_SEC} =~ /(.*)/" SECOND=$1
    <If "req('X-D') == 'no' || -R '192.0.2.4'">\nRequire all denied\n</If>
    <Location />\n<RequireAll>\nRequire not ip 192.0.2.3\nRequire not env C\nRequire method GET\n</RequireAll>\nDeny from 192.0.2.2\n</Location>
    RequestHeader edit X-E e f
    Header set X-Out "expr=%{reqenv:B} %{req:X-E} %{reqenv:SECOND} %{REQUEST_SCHEME} %{HTTP_HOST}"`,
    { settings: { trustedProxies: ['127.0.0.1'] } },
  );
  const differences = [
    { 'X-A': 'ok' },
    { 'X-A': '1' },
    { 'X-A': '2' },
    { 'X-B': 'b' },
    { 'X-B': 'bb' },
    { 'X-B': 'x' },
    { 'X-C1': 'c' },
    { 'X-D': 'no' },
    { 'X-E': 'e1' },
    { 'X-E': 'e2' },
    { Host: 'other' },
    { 'X-Forwarded-Proto': 'https' },
    ...[1, 2, 3, 4].map((last) => ({ 'X-Forwarded-For': `192.0.2.${last}` })),
  ];
  const view = async (headers) => {
    const { status, text, headers: got } = await it.get('/a.html', headers);
    return [headers, status, text, got['x-out'], got.vary];
  };
  for (const headers of differences) await view(headers);
  // A minute on, the same second comes round with nothing remembered: that is the answer to compare with.
  const afresh = [];
  for (const headers of differences) {
    it.clock.advance(60_000);
    afresh.push(await view(headers));
  }
  expect(new Set(afresh.map((answer) => JSON.stringify(answer.slice(1)))).size).toBeGreaterThan(9);
  for (const [index, headers] of differences.entries()) {
    for (const earlier of [{}, differences.at(index - 1)]) {
      it.clock.advance(60_000);
      await view(earlier);
      expect(await view(headers)).toEqual(afresh[index]);
    }
  }
  expect((await it.send('/a.html', { method: 'DELETE' })).status).toBe(403);
  it.clock.advance(1000);
  expect(await view(differences[0])).not.toEqual(afresh[0]);
});
