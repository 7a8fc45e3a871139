import { isIP } from 'node:net';
import { isNode, isSeq, LineCounter, parseDocument, visit } from 'yaml';
import { isRecord } from '../../base/json.ts';
import { nearestName } from '../../config/diagnostics.ts';
import { isToken } from '../../http/field.ts';
import type { SourceLine } from '../explain/explanation.ts';
import { type Expectation, readTestUrl, type TestCase, TestFileError } from './test-case.ts';

type YamlMapping = Readonly<Record<string, unknown>>;

/** Reads the values of one case, and names its line in each complaint. */
class CaseReader {
  constructor(private readonly at: SourceLine) {}

  read(value: unknown): TestCase {
    const entry = this.mapping('a case', value, ['name', 'url', 'method', 'headers', 'client', 'render', 'expect']);
    const url = readTestUrl(this.text('url', entry.url) ?? this.fail('this case has no url'), this.at);
    const method = this.text('method', entry.method)?.toUpperCase() ?? 'GET';
    const client = this.text('client', entry.client);
    if (!isToken(method)) this.fail(`"${method}" is not a method`);
    if (client !== undefined && !isIP(client)) this.fail(`client must be an address, not "${client}"`);
    const render = entry.render === undefined ? undefined : this.mapping('render', entry.render, ['status', 'headers']);
    return {
      ...this.at,
      name: this.text('name', entry.name) ?? (method === 'GET' ? url : `${method} ${url}`),
      request: {
        url,
        method,
        client,
        headers: this.sentHeaders(entry.headers),
        render: render && { status: this.status(render.status), headers: this.sentHeaders(render.headers) },
      },
      expect: this.expectation(entry.expect ?? {}),
    };
  }

  private expectation(value: unknown): Expectation {
    const given = this.mapping('expect', value, [
      'status',
      'location',
      'blocked',
      'farm',
      'target',
      'cacheable',
      'headers',
    ]);
    const headers = this.headers(given.headers);
    if (headers.length === 0 && Object.keys(given).every((key) => key === 'headers'))
      this.fail('this case expects nothing, so it could never fail');
    return {
      status: this.status(given.status),
      location: given.location === null ? null : this.text('location', given.location),
      blocked: this.flag('blocked', given.blocked),
      farm: given.farm === null ? null : this.text('farm', given.farm)?.replace(/^\//, ''),
      target: given.target === null ? null : this.text('target', given.target),
      cacheable: this.flag('cacheable', given.cacheable),
      headers: Object.fromEntries(headers),
    };
  }

  private fail(problem: string): never {
    throw new TestFileError(this.at, problem);
  }

  private mapping(name: string, value: unknown, keys?: readonly string[]): YamlMapping {
    if (!isRecord(value) || Array.isArray(value)) return this.fail(`${name} must be written as "key: value" pairs`);
    const unknown = keys && Object.keys(value).find((key) => !keys.includes(key));
    if (!keys || unknown === undefined) return value;
    const similar = nearestName(unknown, keys);
    return this.fail(
      `"${unknown}" has no meaning in ${name}; ${similar ? `did you mean "${similar}"?` : `it takes ${keys.join(', ')}`}`,
    );
  }

  private text(name: string, value: unknown): string | undefined {
    if (value === undefined) return undefined;
    return typeof value === 'object' ? this.fail(`${name} must be one piece of text`) : `${value}`;
  }

  private status(value: unknown): number | undefined {
    if (value === undefined) return undefined;
    return /^[1-5]\d\d$/.test(`${value}`)
      ? Number(value)
      : this.fail(`a status is a number such as 200, not "${value}"`);
  }

  private flag(name: string, value: unknown): boolean | undefined {
    if (value === undefined) return undefined;
    return /^(?:true|false|yes|no)$/i.test(`${value}`)
      ? /^[ty]/i.test(`${value}`)
      : this.fail(`${name} must be true or false`);
  }

  private headers(value: unknown): [string, string | null][] {
    return Object.entries(this.mapping('headers', value ?? {})).map(([name, each]) => {
      const text = each === null ? null : (this.text(name, each) ?? '');
      return isToken(name) && !/[\0\r\n]/.test(text ?? '')
        ? [name, text]
        : this.fail(`"${name}" is not a valid header`);
    });
  }

  private sentHeaders(value: unknown): [string, string][] {
    return this.headers(value).map(([name, text]) => [name, text ?? '']);
  }
}

export function parseYamlCases(file: string, text: string): TestCase[] {
  const lineCounter = new LineCounter();
  const document = parseDocument(text, { lineCounter, merge: true, prettyErrors: false });
  const at = (offset = 0): SourceLine => ({ file, line: Math.max(1, lineCounter.linePos(offset).line) });
  const [error] = document.errors;
  if (error?.code === 'MULTIPLE_DOCS')
    throw new TestFileError(at(error.pos[0]), 'a test file holds one YAML document; remove this "---"');
  if (error) throw new TestFileError(at(error.pos[0]), `this is not valid YAML: ${error.message}`);
  const { contents } = document;
  if (!isSeq(contents))
    throw new TestFileError(at(), 'a test file is a list of cases, each of which starts with "- url:"');
  const anchors = new Set<string | undefined>();
  visit(document, {
    Collection: (_, { anchor }) => void anchors.add(anchor),
    Alias(_, { source, range }) {
      if (!anchors.has(source))
        throw new TestFileError(at(range?.[0]), `*${source} has no anchor &${source} before it`);
    },
    Scalar(_, node) {
      anchors.add(node.anchor);
      // A header's value `1.0` is not the same as `1`.
      if (typeof node.value === 'number') node.value = node.source;
    },
  });
  const values: unknown[] = document.toJS({ maxAliasCount: 100_000 });
  return contents.items.map((item, index) =>
    new CaseReader(at(isNode(item) ? item.range?.[0] : 0)).read(values[index]),
  );
}
