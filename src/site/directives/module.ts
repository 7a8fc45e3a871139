// What an Apache module declares, and the helpers with which it reads a directive's arguments.

import type { DispatcherConfig } from '../../config/any/model.ts';
import type { Diagnostics, Place } from '../../config/diagnostics.ts';
import type { ConfigFiles } from '../../config/files.ts';
import type { ManagedMapSources } from '../../config/httpd/managed-maps.ts';
import type { HttpdConfig } from '../../config/httpd/project.ts';
import type { Acceptance } from '../../config/overlay.ts';
import type { Variables } from '../../config/variables.ts';
import { bytesToText } from '../../http/escape.ts';
import { compilePcre, type Regex } from '../../pattern/pcre.ts';
import { type Scope, type Setting, setting } from './scope.ts';

export interface Inputs {
  readonly managedMaps: ManagedMapSources;
  readonly httpd: HttpdConfig;
  readonly dispatchers: ReadonlyMap<string, DispatcherConfig>;
  readonly diagnostics: Diagnostics;
  readonly variables: Variables;
  readonly files: ConfigFiles;
  readonly cacheRoot: string | undefined;
  readonly accepted: readonly Acceptance[];
  /** Whether anything could read a variable. Takes its name in lower case. */
  isVariableRead(key: string): boolean;
}

/** The innermost section around a directive. */
export interface Enclosure {
  readonly kind: 'directory' | 'files' | 'location' | 'proxy' | 'if';
  /** Its path or pattern. */
  readonly path: string;
  readonly isRegex: boolean;
  /** Whether an `<If>`, `<ElseIf>` or `<Else>` stands between that section and the directive. */
  readonly isConditional?: boolean;
}

/** One directive, where it stands. Its text holds one byte a character, as requests do. */
export interface DirectiveUse {
  readonly name: string;
  readonly text: string;
  readonly words: readonly string[];
  readonly place: Place;
  readonly scope: Scope;
  /** The scope of the server or virtual host that it stands in. */
  readonly server: Scope;
  /** Undefined directly in the server or a virtual host. */
  readonly section: Enclosure | undefined;
  /** The methods that an enclosing `<Limit>` restricts it to. */
  readonly limit: ((method: string) => boolean) | undefined;
  readonly inputs: Inputs;
}

/** Reads a directive into its scope. Throws `DirectiveError` or `PatternError`. */
export type Reader = (use: DirectiveUse) => void;

/** One Apache module's directives, as they are spelled. For `<IfModule>`, its name belongs in `config/httpd/conditions.ts`. */
export interface Module {
  readonly directives: Readonly<Record<string, Reader>>;
}

export class DirectiveError extends Error {}

/**
 * The place of an unsupported access rule. While it is set, the scope answers 403, and no later section can unset it.
 */
export const CLOSED = setting<Place | undefined>(undefined);

export function failClosed({ scope, place, inputs }: DirectiveUse, what: string, does = 'restricts access'): void {
  scope.set(CLOSED, place);
  const message = `${what} ${does} and is not supported, so every request in its scope is answered with 403`;
  inputs.diagnostics.warning(
    'access-unsupported',
    place,
    message,
    'Enforce it in front of dispatchd, and remove it here.',
  );
}

export function warnUnsupported({ place, inputs }: DirectiveUse, what: string, fix?: string): void {
  inputs.diagnostics.warning('directive-unsupported', place, `${what} is not supported, and has no effect`, fix);
}

/** For what changes no answer here, and so needs no action. */
export function noteNoEffect({ place, inputs }: DirectiveUse, what: string, why: string): void {
  inputs.diagnostics.note('no-effect', place, `${what} has no effect: ${why}`);
}

/** The words of a directive, of which there must be this many. */
export function wordsOf({ words }: DirectiveUse, least: number, most = least): readonly string[] {
  if (words.length >= least && words.length <= most) return words;
  const range =
    most === least ? `${least}` : most === Number.POSITIVE_INFINITY ? `${least} or more` : `${least} to ${most}`;
  throw new DirectiveError(`it takes ${range} argument${range === '1' ? '' : 's'}, not ${words.length}`);
}

export function someWords(use: DirectiveUse, least = 1): readonly string[] {
  return wordsOf(use, least, Number.POSITIVE_INFINITY);
}

export function onlyWord(use: DirectiveUse): string {
  return wordsOf(use, 1)[0] ?? '';
}

export function choice<T>(word: string | undefined, meanings: Readonly<Record<string, T>>): T {
  const found = Object.entries(meanings).find(([name]) => name.toLowerCase() === word?.toLowerCase());
  if (!found) throw new DirectiveError(`"${word ?? ''}" is not one of ${Object.keys(meanings).join(', ')}`);
  return found[1];
}

export function wholeNumber(word: string): number {
  if (!/^\d+$/.test(word)) throw new DirectiveError(`"${word}" is not a whole number`);
  return Number(word);
}

/** Reads a directive that is `On` or `Off`. Like httpd, it overlooks what follows. */
export function onOff(key: Setting<boolean>): Reader {
  return (use) => use.scope.set(key, choice(someWords(use)[0], { On: true, Off: false, 1: true, 0: false }));
}

/** Reads a directive with one argument. */
export function single<T>(key: Setting<T>, read: (word: string, use: DirectiveUse) => T): Reader {
  return (use) => use.scope.set(key, read(onlyWord(use), use));
}

/** A path of the configuration, on this machine. */
export function pathOf(word: string, { inputs }: DirectiveUse): string {
  return inputs.httpd.root.locate(bytesToText(word));
}

/** A certificate or key that a directive names. */
export interface PemFile {
  readonly path: string;
  /** As it was when the configuration was compiled. Empty if it could not be read. */
  readonly text: string;
}

export function readPem(word: string, use: DirectiveUse): PemFile {
  const path = pathOf(word, use);
  try {
    return { path, text: use.inputs.files.read(path).toString() };
  } catch {
    use.inputs.files.find(path);
    use.inputs.diagnostics.warning('file-missing', use.place, `cannot read ${path}; TLS that needs it will fail`);
    return { path, text: '' };
  }
}

export function compileRegex(
  pattern: string,
  caseless: boolean,
  { inputs, place }: DirectiveUse,
  dotAll = true,
): Regex {
  const regex = compilePcre(pattern, caseless, dotAll);
  if (!regex.isLinear) {
    const message =
      'look-around, a back-reference or a count over 1,000 makes this pattern backtrack; a request on which it uses over 20 ms of processor time gets 500';
    inputs.diagnostics.note('regex-backtracks', place, message, 'Say it with a negated condition instead.');
  }
  return regex;
}
