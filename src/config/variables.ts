import { parseEnv } from 'node:util';
import type { Diagnostics, Place } from './diagnostics.ts';

export type VariableValues = Readonly<Record<string, string | undefined>>;

/** A name and its value, which may have further lines if it is quoted. */
const ASSIGNMENT = /^[ \t]*(?:export[ \t]+)?([^\s=#]+)[ \t]*=[ \t]*((?:"[^"]*"|'[^']*'|`[^`]*`)?.*)/gm;

/**
 * Reads `NAME=value` lines. Node's parser gets one at a time and without tabs around it, since in Node 20 it keeps
 * those tabs, and loses the variables after a line that it does not understand.
 */
export function parseEnvFile(text: string): VariableValues {
  const entries = [...text.matchAll(ASSIGNMENT)].map(([, name = '', written = '']) => {
    const value = (/^["'`]/.test(written) ? written : written.replace(/#.*/, '')).trim();
    return [name, parseEnv(`VALUE=${value}`).VALUE ?? value] as const;
  });
  return Object.fromEntries(entries);
}

const VARIABLE = /\$\{([^{}]+)\}|\$<(\w+)>/g;

export function hasVariable(text: string): boolean {
  return text.search(VARIABLE) >= 0;
}

function own(settings: VariableValues, name: string): string | undefined {
  return Object.hasOwn(settings, name) ? settings[name] : undefined;
}

/** The values of `${NAME}`: from `-D` and `--render`, then Apache's `Define`s, then the environment, then the host's defaults. */
export class Variables {
  readonly defaults = new Map<string, string>();
  /** The names of the `Define`s, as they were written. */
  readonly definedNames = new Set<string>();
  /** By name in lower case, since httpd ignores the case of these. */
  private readonly defined = new Map<string, string>();
  /** The names, in lower case, whose values no `Define` or `UnDefine` changes. */
  private readonly constants = new Set<string>();

  constructor(
    readonly flags: VariableValues,
    readonly environment: VariableValues,
  ) {}

  get(name: string): string | undefined {
    return (
      own(this.flags, name) ??
      this.defined.get(name.toLowerCase()) ??
      own(this.environment, name) ??
      this.defaults.get(name)
    );
  }

  define(name: string, value: string): void {
    this.definedNames.add(name);
    if (!this.constants.has(name.toLowerCase())) this.defined.set(name.toLowerCase(), own(this.flags, name) ?? value);
  }

  defineConstant(name: string, value: string): void {
    this.define(name, value);
    this.constants.add(name.toLowerCase());
  }

  undefine(name: string): void {
    this.definedNames.delete(name);
    if (!this.constants.has(name.toLowerCase())) this.defined.delete(name.toLowerCase());
  }

  /** A copy whose `Define`s do not change this one. */
  copy(): Variables {
    const copy = new Variables(this.flags, this.environment);
    for (const [name, value] of this.defaults) copy.defaults.set(name, value);
    for (const [name, value] of this.defined) copy.defined.set(name, value);
    for (const name of this.definedNames) copy.definedNames.add(name);
    for (const name of this.constants) copy.constants.add(name);
    return copy;
  }

  /** One pass, so a value is never read as syntax. Undefined, with an error, if a name is unset. */
  expand(text: string, place: Place, diagnostics: Diagnostics): string | undefined {
    let complete = true;
    const expanded = text.replace(VARIABLE, (all, braced?: string, angled?: string) => {
      const name = braced ?? angled ?? '';
      const value = this.get(name);
      if (value !== undefined) return value;
      complete = false;
      diagnostics.error(
        'variable-unset',
        place,
        `${name} is not set`,
        `Set it in the environment, or pass -D ${name}=VALUE.`,
      );
      return all;
    });
    return complete ? expanded : undefined;
  }
}
