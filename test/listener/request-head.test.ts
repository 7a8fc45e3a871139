import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseRequestHead } from '../../src/listener/request-head.ts';

test('a header is found under its own name and no other, however it is spelled', () => {
  const names = [
    'Cookie',
    'Cockie',
    'Origin',
    'Orxgin',
    'Authorization',
    'X-Forwarded-For',
    'X-Forwarded-Far',
    'A',
    '0',
  ];
  const spelled = fc.mixedCase(fc.constantFrom(...names));
  fc.assert(
    fc.property(fc.array(fc.oneof(fc.constantFrom(...names), spelled), { maxLength: 6 }), (sent) => {
      const { headers } = parseRequestHead(`GET / HTTP/1.1\r\n${sent.map((name) => `${name}: v\r\n`).join('')}\r\n`);
      expect(headers.fields.map(({ name }) => name)).toEqual(sent);
      for (const key of names.map((name) => name.toLowerCase())) {
        const isSent = sent.some((name) => name.toLowerCase() === key);
        expect([headers.has(key), headers.get(key) !== undefined]).toEqual([isSent, isSent]);
      }
    }),
    { seed: 1, numRuns: 300 },
  );
});
