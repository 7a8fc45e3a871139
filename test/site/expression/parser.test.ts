import { expect, test } from 'vitest';
import { compileText } from '../../../src/site/expression/parser.ts';

test.each([
  ['a\\161b', 'aqb'],
  ['\\60x\\7\\377', '0x\x07\xff'],
  ['\\t\\q\\\\', '\tq\\'],
])('the escapes in %s stand for what they do in httpd', (text, expected) => {
  expect(compileText(text, {})(undefined)).toBe(expected);
});

test.each(['\\400', '\\8', '\\18', '\\1611', '\\0', '\\000'])('%s is refused', (text) => {
  expect(() => compileText(`a${text}b`, {})).toThrow(`${text} is not an octal escape`);
});
