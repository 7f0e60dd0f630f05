# The two operations that all contractions are made of: a matrix product and a permutation of axes.
# They work on the first entries of flat vectors, so that a few buffers serve tensors of any shape.

"The first `m * n` entries of `buffer`, as an m × n matrix."
@noinline as_matrix(buffer::Vector, m, n) = reshape(view(buffer, 1:m*n), m, n)

"""
    gemm!(C, tA, A, tB, B, α = true, β = false)

C = α op(A) op(B) + β C, where op transposes if its flag is 'T'. Unlike `mul!`, it uses BLAS's
matrix-vector product for a single row or column, and takes a fraction of the time to compile.
"""
@noinline function gemm!(C::AbstractMatrix{T}, tA, A, tB, B, α = true, β = false) where {T}
    if !(T <: LinearAlgebra.BlasFloat)
        mul!(C, tA == 'T' ? transpose(A) : A, tB == 'T' ? transpose(B) : B, α, β)
    elseif size(C, 2) == 1 && tB == 'N'
        BLAS.gemv!(tA, T(α), A, view(B, :, 1), T(β), view(C, :, 1))
    elseif size(C, 1) == 1 && tA == 'T'
        BLAS.gemv!(tB == 'T' ? 'N' : 'T', T(α), B, view(A, :, 1), T(β), view(C, 1, :))
    else
        BLAS.gemm!(tA, tB, T(α), A, B, T(β), C)
    end
    C
end

"""
    permute_axes!(target, source, dims, order)

`permutedims!` for a flat tensor of size `dims`, with six axes. It is several times as fast if the
first axis stays first, since it then moves whole runs of neighbours.
"""
function permute_axes!(target::Vector, source::Vector, dims::Dims{6}, order::Dims{6})
    prod(dims) ≤ min(length(target), length(source)) || throw(BoundsError(source, prod(dims)))
    strides = cumprod((1, Base.front(dims)...))
    n, s = map(k -> dims[k], order), map(k -> strides[k], order)
    # Runs of a length known to the compiler become single vector moves.
    if s[1] == 1 && n[1] % 8 == 0
        copy_runs!(target, source, n, s, Val(8))
    elseif s[1] == 1 && n[1] % 4 == 0
        copy_runs!(target, source, n, s, Val(4))
    else
        copy_runs!(target, source, n, s, Val(1))
    end
end

"Fill `target` in order from a tensor of sizes `n` and strides `s`, `R` neighbours at a time."
@noinline function copy_runs!(target, source, n, s, ::Val{R}) where {R}
    to = 0
    for i6 in 0:n[6]-1, i5 in 0:n[5]-1, i4 in 0:n[4]-1, i3 in 0:n[3]-1
        start, k = i3 * s[3] + i4 * s[4] + i5 * s[5] + i6 * s[6], 0
        while k < n[1]
            from, into = start + k * s[1], to + k
            for _ in 1:n[2]
                copy_run!(target, into, source, from, Val(R))
                from, into = from + s[2], into + n[1]
            end
            k += R
        end
        to += n[1] * n[2]
    end
    target
end

@inline function copy_run!(target, into, source, from, ::Val{R}) where {R}
    run = ntuple(r -> @inbounds(source[from+r]), Val(R))
    ntuple(r -> @inbounds(target[into+r] = run[r]), Val(R))
end

"A new array of size `shape` that holds the permuted entries of `source`."
function permuted(source::Array{T}, dims::Dims{6}, order::Dims{6}, shape::Dims) where {T}
    reshape(permute_axes!(Vector{T}(undef, length(source)), vec(source), dims, order), shape)
end

const LARGEST_KEPT_BUFFER = 2^20  # entries

"""
    scratch(T, slot, n) -> Vector{T}

Buffer `slot` (1 to 4) of the current task, with at least `n` entries. Buffers are kept between
calls, because fresh memory costs as much time as a small product.
"""
@noinline function scratch(::Type{T}, slot::Int, n::Int) where {T}
    n > LARGEST_KEPT_BUFFER && return isbitstype(T) ? Vector{T}(undef, n) : zeros(T, n)
    buffers = get!(() -> [T[] for _ in 1:4], task_local_storage(), Scratch{T}())::Vector{Vector{T}}
    length(buffers[slot]) < n && (buffers[slot] = zeros(T, n))
    buffers[slot]
end

"The key of a task's buffers."
struct Scratch{T} end
