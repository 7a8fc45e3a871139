// Translates a PCRE pattern for V8 and RE2, and estimates how badly it could backtrack.

import { PatternError, UnsupportedPatternError } from './pattern.ts';
import { addChoice, type Choices, expandChoices, literalsOf } from './required-text.ts';

/** A PCRE pattern in the syntax that V8 and RE2 share, and what was learnt about it on the way. */
export interface Translation {
  readonly source: string;
  /** It has look-around, a back-reference or a large count, which only V8 can run. */
  readonly needsBacktracking: boolean;
  /** It starts with a `^` that holds for all of it. */
  readonly isAnchored: boolean;
  /** Backtracking can cost no more than a small multiple of the text's length. */
  readonly isSimple: boolean;
  /** The most steps that backtracking could take on a text of this length. */
  worstSteps(length: number): number;
  /** Runs of text, in lower case, that every match holds. */
  readonly literals: readonly string[];
  /** Lists of such runs. Every match holds all the runs of one list. */
  alternatives(): readonly (readonly string[])[];
  /** Set if this translation finds only the first match, and there may be more. */
  readonly forAllMatches?: Translation;
}

const MAX_SIMPLE_PATHS = 128;
const MAX_COUNT_IN_RE2 = 1000;
const CLASSES: Readonly<Record<string, RegExp>> = {
  d: /\d/,
  w: /\w/,
  s: /[ \t-\r]/,
  h: /[ \t\xa0]/,
  v: /[\n-\r\x85]/,
  alpha: /[a-z]/i,
  digit: /\d/,
  alnum: /[a-z\d]/i,
  upper: /[A-Z]/,
  lower: /[a-z]/,
  space: /[ \t-\r]/,
  blank: /[ \t]/,
  punct: /[!-/:-@[-`{-~]/,
  xdigit: /[\da-f]/i,
  word: /\w/,
  cntrl: /[\0-\x1f\x7f]/,
  print: /[ -~]/,
  graph: /[!-~]/,
  ascii: /[\0-\x7f]/,
};
const CONTROLS: Readonly<Record<string, string>> = {
  t: '\t',
  n: '\n',
  r: '\r',
  f: '\f',
  e: '\x1b',
  a: '\x07',
  b: '\b',
};
const ANCHORS: Readonly<Record<string, string>> = {
  '\\A': '^',
  '\\z': '$',
  '\\Z': '$',
  '\\b': '\\b',
  '\\B': '\\B',
  '^': '^',
  $: '$',
};
const BYTES = Array.from({ length: 256 }, (_, code) => String.fromCharCode(code));
const ESCAPE = String.raw`\\x[\da-fA-F]{1,2}|\\x\{[\da-fA-F]{1,2}\}|\\[0-7]{1,3}|\\.`;
const MEMBER = new RegExp(
  String.raw`\[:(\^?)(\w+):\]|(\\[dwshvDWSHV])|(${ESCAPE}|.)(?:-(?!\\[dwsDWS]|\[:)(${ESCAPE}|.))?`,
  'gs',
);
const PCRE_TOKEN = new RegExp(
  String.raw`\[(?:\^|(?!\^))\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]|\(\*[A-Za-z][\w=]*[:)]|\(\?(?:#[^)]*\)|[a-z]*(?:-[a-z]+)?[:)]|P?<[A-Za-z_]\w*>|<?[=!]|.?)|\\[1-9]\d*|${ESCAPE}|(?:[*+?]|\{\d+(?:,\d*)?\})[?+]?|.`,
  'gs',
);

const hex = (byte: string): string =>
  /\w/.test(byte) ? byte : `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`;
const otherCase = (byte: string): string => (/[a-z]/i.test(byte) ? String.fromCharCode(byte.charCodeAt(0) ^ 32) : byte);

function byteOf(token: string): string {
  if (token.length === 1) return token;
  if (token[1] === 'x' && token.length > 2)
    return String.fromCharCode(Number.parseInt(token.replace(/[\\x{}]/g, ''), 16));
  const octal = /^\\([0-3]?[0-7]{1,2})$/.exec(token)?.[1];
  if (octal) return String.fromCharCode(Number.parseInt(octal, 8));
  const name = token.charAt(1);
  if (/[a-z\d]/i.test(name) && !CONTROLS[name]) throw new UnsupportedPatternError(`${token} is not supported`);
  return CONTROLS[name] ?? name;
}

function namedClass(name: string, negated: boolean): string[] {
  const test = Object.hasOwn(CLASSES, name) ? CLASSES[name] : undefined;
  if (!test) throw new PatternError(`there is no class [:${name}:]`);
  return BYTES.filter((byte) => test.test(byte) !== negated);
}

/** Spells a class out byte by byte, so that neither engine's idea of case or of `\s` matters. */
function translateClass(inner: string, caseless: boolean): string {
  const negated = inner.startsWith('^');
  const members = new Set<string>();
  for (const [, not, name, escaped, low = '', high] of inner.slice(Number(negated)).matchAll(MEMBER)) {
    let bytes: string[];
    if (name) bytes = namedClass(name, not === '^');
    else if (escaped) bytes = namedClass(escaped.slice(1).toLowerCase(), /[A-Z]/.test(escaped));
    else bytes = BYTES.slice(byteOf(low).charCodeAt(0), byteOf(high ?? low).charCodeAt(0) + 1);
    if (bytes.length === 0) throw new PatternError(`the range ${low}-${high} is empty`);
    for (const byte of bytes) members.add(byte).add(caseless ? otherCase(byte) : byte);
  }
  const map = BYTES.map((byte) => (members.has(byte) === negated ? '.' : 'x')).join('');
  const ranges = [...map.matchAll(/x+/g)].map(({ 0: run, index }) =>
    [index, index + run.length - 1].map((code) => hex(String.fromCharCode(code))).join('-'),
  );
  return ranges.length === 0 ? '[^\\x00-\\xff]' : `[${ranges.join('')}]`;
}

/** What `(?i)`, `(?s)` and `(?m)` turn on. */
export interface Modes {
  caseless: boolean;
  dotAll: boolean;
  multiline: boolean;
}

interface Group extends Modes {
  /** What the present branch must match, as `required-text.ts` writes it. */
  required: string;
  /** The same of the branches before it. */
  readonly earlier: string[];
  readonly isLookAround: boolean;
}

class Translator {
  source = '';
  needsBacktracking = false;
  hasBackReference = false;
  paths = 1;
  unbounded = 0;
  private captureCount = 0;
  group: Group;
  readonly outer: Group[] = [];
  readonly choices: Choices = [];
  /** Where the last atom starts in `group.required`, and whether it is a group. Undefined if nothing can repeat. */
  private last: { readonly from: number; readonly isGroup: boolean } | undefined;

  constructor(modes: Modes) {
    this.group = { ...modes, required: '', earlier: [], isLookAround: false };
  }

  take(token: string): void {
    const { group } = this;
    const anchor = token.length <= 2 ? ANCHORS[token] : undefined;
    if (token === '|') {
      group.earlier.push(group.required);
      group.required = '';
      this.emit('|', '', false);
    } else if (group.multiline && (token === '^' || token === '$')) {
      this.needsBacktracking = true;
      this.emit(token === '^' ? '(?:^|(?<=\\n)(?!$))' : '(?=\\n|$)', '\0', false);
    } else if (anchor) this.emit(anchor, '\0', false);
    else if (token[0] === '(') this.open(token);
    else if (token === ')') this.close();
    else if (/^(?:[*+?]|\{\d)/.test(token)) this.repeat(token);
    else if (token === '.') this.emit(group.dotAll ? '.' : '[^\\n]', '\0', true);
    else if (token === '[' || token === '\\') throw new PatternError(`"${token}" is not completed`);
    else if (token[0] === '[') this.emit(translateClass(token.slice(1, -1), group.caseless), '\0', true);
    else if (/^\\[dwshv]/i.test(token)) this.emit(translateClass(token, false), '\0', true);
    else if (this.isBackReference(token)) {
      this.needsBacktracking = true;
      this.hasBackReference = true;
      this.emit(`(?:${token})`, '\0', true);
    } else {
      // An octal escape ends after three digits, or before an 8 or 9. Any digits after it stand for themselves.
      const [, octal = token, digits = ''] = /^(\\[0-7]{1,3})(\d*)$/.exec(token) ?? [];
      for (const each of [octal, ...digits]) this.emitByte(byteOf(each));
    }
  }

  requiredBy({ earlier, required }: Group): string {
    return earlier.length === 0 ? required : addChoice(this.choices, [...earlier, required]);
  }

  private emitByte(byte: string): void {
    const other = this.group.caseless ? otherCase(byte) : byte;
    this.emit(other === byte ? hex(byte) : `[${byte}${other}]`, byte > '\xff' ? '\0' : byte, true);
  }

  /** A number from 10 on is an octal escape, unless that many groups have begun. */
  private isBackReference(token: string): boolean {
    return /^\\[1-9]/.test(token) && Number(token.slice(1)) <= Math.max(9, this.captureCount);
  }

  private emit(source: string, required: string, repeatable: boolean): void {
    this.last = repeatable ? { from: this.group.required.length, isGroup: source === ')' } : undefined;
    this.source += source;
    this.group.required += required;
  }

  private open(token: string): void {
    if (token.startsWith('(?#')) return;
    const [, on, off = '', end] = /^\(\?([a-z]*)(?:-([a-z]+))?([:)])$/.exec(token) ?? [];
    const isLookAround = /^\(\?<?[=!]$/.test(token);
    const captures = token === '(' || (token.endsWith('>') && token.length > 3);
    if ((on === undefined && !isLookAround && !captures) || /[^ism]/.test(`${on ?? ''}${off}`)) {
      throw new UnsupportedPatternError(`${token} is not supported`);
    }
    const isOn = (letter: string, before: boolean): boolean =>
      (before || (on ?? '').includes(letter)) && !off.includes(letter);
    const { caseless, dotAll, multiline } = this.group;
    const modes = { caseless: isOn('i', caseless), dotAll: isOn('s', dotAll), multiline: isOn('m', multiline) };
    if (end === ')') {
      Object.assign(this.group, modes);
      return;
    }
    this.needsBacktracking ||= isLookAround;
    if (captures) this.captureCount++;
    this.emit(isLookAround ? token : captures ? '(' : '(?:', '', false);
    this.outer.push(this.group);
    this.group = { ...modes, required: '', earlier: [], isLookAround };
  }

  private close(): void {
    const { group } = this;
    const outer = this.outer.pop();
    if (!outer) throw new PatternError('")" has no "("');
    this.paths *= group.earlier.length + 1;
    this.group = outer;
    this.emit(')', group.isLookAround ? '\0' : this.requiredBy(group), true);
  }

  private repeat(token: string): void {
    const { last, group } = this;
    if (!last) throw new PatternError(`"${token}" has nothing to repeat`);
    if (token.length > 1 && token.endsWith('+'))
      throw new UnsupportedPatternError(`the possessive "${token}" is not supported`);
    const [, least = '0', most = least] =
      /^\{(\d+)(?:,(\d*))?/.exec(token) ?? (token[0] === '?' ? ['', '0', '1'] : ['', '0', '']);
    if (most !== '' && Number(most) < Number(least)) throw new PatternError(`${token} counts backwards`);
    this.needsBacktracking ||= Number(most || least) > MAX_COUNT_IN_RE2;
    if (last.isGroup && most !== '1') this.paths = Number.POSITIVE_INFINITY;
    else if (most === '') this.unbounded++;
    else this.paths *= Math.max(Number(most) - Number(least) + 1, Number(most) / 8);
    group.required = group.required.slice(0, last.from);
    this.emit(token, '\0', false);
  }
}

/** `pattern` holds one byte a character, as httpd sees it. Throws `PatternError`. */
export function translatePcre(pattern: string, modes: Modes): Translation {
  const translator = new Translator(modes);
  const unquoted = pattern.replace(
    /\\Q(.*?)(?:\\E|$)|\\./gs,
    (all, quoted?: string) => quoted?.replace(/\W/g, '\\$&') ?? all,
  );
  for (const token of unquoted.match(PCRE_TOKEN) ?? []) translator.take(token);
  if (translator.outer.length > 0) throw new PatternError('"(" is never closed');
  const { needsBacktracking, hasBackReference, unbounded, group, choices } = translator;
  const single = group.earlier.length === 0;
  const paths = translator.paths * (group.earlier.length + 1);
  const required = translator.requiredBy(group);
  const literals = literalsOf(required);
  const translationTo = (source: string): Translation => {
    const anchored = single && source.startsWith('^');
    return {
      source,
      needsBacktracking,
      isAnchored: anchored,
      isSimple: paths <= MAX_SIMPLE_PATHS && unbounded <= Number(anchored),
      worstSteps: (length) => paths * (length + 1) ** (unbounded + Number(!anchored)),
      literals,
      alternatives: () => (choices.length === 0 ? [literals] : expandChoices(required, choices)),
    };
  };
  const plain = translationTo(translator.source);
  // What starts with `.*` matches from the start or not at all, so trying later starts is only waste.
  // That is not so for `.*?`, which may match again behind its first match.
  if (!single || hasBackReference || !/^(?:\.[*+](?!\?)|\(\.[*+]\)(?![*?{]))/.test(plain.source)) return plain;
  const anchored = translationTo(`^${plain.source}`);
  // Look-around with no text to match may match again too, with the empty text.
  return needsBacktracking && literals.length === 0 ? { ...anchored, forAllMatches: plain } : anchored;
}
