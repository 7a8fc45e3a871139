import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MAX_HEAD_BYTES } from '../../src/http/url.ts';
import { splitHead } from '../../src/listener/head-syntax.ts';
import { fuzzRuns } from '../support/fuzz.ts';

const REQUEST_LINE = /^([!#$%&'*+.^_`|~\w-]+) ([!-~\x80-\xff]+) HTTP\/(\d)\.(\d)$/;
const FIELD_LINE = /^([!#$%&'*+.^_`|~\w-]+):[ \t]*([\t -~\x80-\xff]*?)[ \t]*$/;
const HEAD = 'GET /a?b HTTP/1.1\r\nHost: a\r\nX-Empty:\r\ncookie: \t0123456789=a b \r\n\r\n';

/** RFC 9112's grammar, written the plain way. */
function byGrammar(text: string) {
  const [first, ...lines] = text.slice(0, text.indexOf('\r\n\r\n')).split('\r\n');
  const [, method, target, major, minor] = REQUEST_LINE.exec(first) ?? [];
  const fields = lines.map((line) => FIELD_LINE.exec(line));
  if (method === undefined || fields.includes(null)) return undefined;
  return [method, target, Number(major + minor), fields.map(([, name, value]) => [name, name.toLowerCase(), value])];
}

function byProduct(text: string) {
  const parts = splitHead(text, text.indexOf('\r\n\r\n') + 4);
  const fields = parts?.headers.fields.map(({ name, key, value }) => [name, key, value]);
  return parts && [parts.method, parts.target, parts.version, fields];
}

test('any byte at any place of a head is taken or refused as the grammar says', () => {
  const bytes = Array.from({ length: 256 }, (_, code) => String.fromCharCode(code));
  const heads = [...HEAD].flatMap((_, at) =>
    bytes.map((byte) => `${HEAD.slice(0, at)}${byte}${HEAD.slice(at + 1)}\r\n\r\n`),
  );
  expect(heads.filter((head) => JSON.stringify(byProduct(head)) !== JSON.stringify(byGrammar(head)))).toEqual([]);
  expect(new Set(heads.map((head) => byProduct(head) === undefined))).toEqual(new Set([true, false]));
});

test('fuzz: a head with several changes is split as the grammar says, whichever head came before it', {
  timeout: 900_000,
}, () => {
  const added = fc.string({ unit: fc.constantFrom(...'\r\n \t:a1./~\0\x1f\x7f\x80\xff', '\r\n'), maxLength: 5 });
  const changes = fc.array(fc.tuple(fc.nat(HEAD.length), fc.nat(12), added), { maxLength: 4 });
  fc.assert(
    fc.property(changes, (edits) => {
      const text = edits.reduce((head, [at, cut, more]) => head.slice(0, at) + more + head.slice(at + cut), HEAD);
      expect(byProduct(`${text}\r\n\r\n`)).toEqual(byGrammar(`${text}\r\n\r\n`));
    }),
    fuzzRuns(1, 5000),
  );
});

test.each([0, 1, 2, 3])('a value is read whole up to the limit of a head, less %i bytes', (less) => {
  const value = 'v'.repeat(MAX_HEAD_BYTES - less - 'GET / HTTP/1.1\r\nA:\r\n\r\n'.length);
  expect(byProduct(`GET / HTTP/1.1\r\nA:${value}\r\n\r\n`)).toEqual(['GET', '/', 11, [['A', 'a', value]]]);
});
