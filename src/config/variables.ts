import type { Diagnostics, Place } from './diagnostics.ts';

export type VariableValues = Readonly<Record<string, string | undefined>>;

function own(settings: VariableValues, name: string): string | undefined {
  return Object.hasOwn(settings, name) ? settings[name] : undefined;
}

/** The values of `${NAME}`: from `-D`, then Apache's `Define`s, then the environment, then the host's defaults. */
export class Variables {
  readonly defined = new Map<string, string>();
  readonly defaults = new Map<string, string>();

  constructor(
    readonly flags: VariableValues,
    readonly environment: VariableValues,
  ) {}

  get(name: string): string | undefined {
    return own(this.flags, name) ?? this.defined.get(name) ?? own(this.environment, name) ?? this.defaults.get(name);
  }

  /** One pass, so a value is never read as syntax. Undefined, with an error, if a name is unset. */
  expand(text: string, place: Place, diagnostics: Diagnostics): string | undefined {
    let complete = true;
    const expanded = text.replace(/\$\{([^{}]+)\}|\$<(\w+)>/g, (all, braced?: string, angled?: string) => {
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
