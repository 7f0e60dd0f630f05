"Throw an `ArgumentError` that names the argument, what it must be, and what it is."
@noinline refuse(name, wanted, @nospecialize(value)) =
    throw(ArgumentError("$name must be $wanted, not $(repr(value; context = :limit => true))"))

is_count(value, least = 1) = value isa Integer && value ≥ least

"Whether `values` is a tuple or a vector of integers from 1 up."
are_counts(values) = values isa Union{Tuple,AbstractVector} && all(is_count, values)

require_count(name, value, least) =
    is_count(value, least) || refuse(name, "an integer from $least up", value)

require_nonnegative(name, value) =
    value isa Real && 0 ≤ value < Inf || refuse(name, "a finite number from 0 up", value)
