# What makes an MPO, and a view of one, behave as any other matrix. Julia's fallbacks for an
# AbstractMatrix read one entry at a time, and each entry of an MPO is a chain of products. So
# products go to the cores, and whatever needs every entry contracts the matrix once.

const Index = Union{Integer,AbstractVector{<:Integer},Colon}
const MPOView{T,N} = SubArray{T,N,MPO{T},<:Tuple{Index,Index}}
const AnyMPO{T} = Union{MPO{T},MPOView{T,2}}
const Contractible = Union{MPO,MPOView}

# Entries

function Base.getindex(A::MPO, rows::Index, columns::Index)
    checkbounds(A, rows, columns)
    I, J = to_indices(A, (rows, columns))
    W = submatrix(A, vec(Int[i for i in I]), vec(Int[j for j in J]))
    I isa Int && J isa Int ? W[1] : I isa Int || J isa Int ? vec(W) : W
end

Base.getindex(A::MPO, indices::Union{AbstractArray,Colon}) = Matrix(A)[indices]

Base.Array(A::MPO) = Matrix(A)
Base.Array(V::MPOView) = parent(V)[parentindices(V)...]
Base.copy(V::MPOView) = Array(V)
Base.collect(A::Contractible) = Array(A)
Base.copyto!(target::Array, A::Contractible) = copyto!(target, Array(A))
Base.Array{T,N}(A::Contractible) where {T,N} = convert(Array{T,N}, Array(A))
Base.reshape(A::Contractible, dims::Dims) = reshape(Array(A), dims)
Base.permutedims(A::Contractible, order) = permutedims(Array(A), order)
Base.Broadcast.broadcastable(A::Contractible) = Array(A)
Base.mapreduce(f, op, A::Contractible; options...) = mapreduce(f, op, Array(A); options...)

# This one also serves concatenation.
const Span = Union{AbstractVector,Colon}
Base.setindex!(target::Array{<:Number}, A::AnyMPO, rows::Span, columns::Span, more::Span...) =
    setindex!(target, Array(A), rows, columns, more...)

Base.iterate(A::Contractible, (W, k) = (Array(A), 1)) = k > length(W) ? nothing : (W[k], (W, k + 1))

for f in (:svd, :svdvals, :qr, :lu, :cholesky, :eigen, :eigvals, :factorize, :inv, :pinv, :det,
          :logdet, :logabsdet, :rank, :nullspace, :opnorm, :cond, :tr, :issymmetric, :ishermitian,
          :isposdef, :exp)
    @eval LinearAlgebra.$f(A::AnyMPO; options...) = $f(Array(A); options...)
end
for f in (:diag, :triu, :tril)
    @eval LinearAlgebra.$f(A::AnyMPO, k::Integer = 0) = $f(Array(A), k)
end
for f in (:findmax, :findmin, :extrema, :cumsum)
    @eval Base.$f(A::Contractible; options...) = $f(Array(A); options...)
end
for f in (:(Base.kron), :(LinearAlgebra.dot))
    @eval $f(A::AnyMPO, B::StridedMatrix) = $f(Array(A), B)
    @eval $f(A::StridedMatrix, B::AnyMPO) = $f(A, Array(B))
end
LinearAlgebra.opnorm(A::AnyMPO, p::Real) = opnorm(Array(A), p)
LinearAlgebra.norm(V::MPOView, p::Real = 2) = norm(Array(V), p)
LinearAlgebra.normalize(A::MPO, p::Real = 2) = A / norm(A, p)
LinearAlgebra.axpy!(α, A::Contractible, Y::Array) = axpy!(α, Array(A), Y)
LinearAlgebra.dot(v::MPOView{T,1}, x::Vector) where {T} = dot(Array(v), x)
LinearAlgebra.dot(x::Vector, v::MPOView{T,1}) where {T} = dot(x, Array(v))
LinearAlgebra.dot(x::AbstractVector, A::AnyMPO, y::AbstractVector) = dot(x, A * y)
Base.:\(A::AnyMPO, B::StridedVecOrMat) = Array(A) \ B

# Products

Base.transpose(V::MPOView{T,2}) where {T} = view(transpose(parent(V)), reverse(parentindices(V))...)
Base.adjoint(V::MPOView{T,2}) where {T} = transpose(V)

"Y = α A X + β Y for any element types and any kind of array X."
function product!(Y, A::MPO, X, α, β)
    require_product_sizes(A, X)
    (size(Y, 1), size(Y, 2)) == (size(A, 1), size(X, 2)) ||
        throw(DimensionMismatch("the product of $(size(A)) and $(size(X)) does not fit $(size(Y))"))
    Base.require_one_based_indexing(Y, X)
    T = promote_type(eltype(A), eltype(X))
    dense = reshape(convert(Array{T}, X), size(X, 1), size(X, 2))
    plan = Plan(cores_as(T, A), size(X, 2))
    if Y isa Array{T} && T <: Real
        multiply!(reshape(Y, size(Y, 1), size(Y, 2)), plan, dense, T(α), T(β))
    else
        Z = multiply!(zeros(T, size(Y, 1), size(Y, 2)), plan, dense, one(T), zero(T))
        store!(Y, Z, (1, size(Y, 1)), α, β)
    end
    Y
end

"A view's columns select rows of a taller X, which is zero elsewhere."
function product!(Y, V::MPOView, X, α, β)
    require_product_sizes(V, X)
    A, (rows, columns) = parent(V), parentindices(V)
    taller, dense = zeros(eltype(X), size(A, 2), size(X, 2)), convert(Array, X)
    for n in axes(X, 2), (k, j) in enumerate(columns)
        taller[j, n] += dense[k, n]
    end
    store_product!(Y, (A*taller)[rows, :], α, β)
end

function store_product!(Y, Z::Matrix, α, β)
    (size(Y, 1), size(Y, 2)) == size(Z) ||
        throw(DimensionMismatch("a product of size $(size(Z)) does not fit $(size(Y))"))
    Base.require_one_based_indexing(Y)
    store!(Y, Z, (1, size(Z, 1)), α, β)
end

function product(A, X)
    Y = Array{promote_type(eltype(A), eltype(X))}(undef, size(A, 1), size(X)[2:end]...)
    product!(Y, A, X, true, false)
end

"X A = (Aᵀ Xᵀ)ᵀ."
left_product(X, A) = permutedims(product(transpose(A), permutedims(convert(Array, X))))

# A method for every AbstractMatrix would be ambiguous with those that LinearAlgebra and other
# packages have for their own types, so each kind of operand is listed.
const OPERANDS = (
    Union{StridedMatrix,BitMatrix,SubArray{<:Any,2,<:Array}},
    Adjoint{<:Any,<:StridedMatrix},
    Transpose{<:Any,<:StridedMatrix},
)

Base.:*(A::AnyMPO, x::AbstractVector) = product(A, x)
LinearAlgebra.mul!(y::AbstractVector, A::AnyMPO, x::AbstractVector, α::Number, β::Number) =
    product!(y, A, x, α, β)

for Operand in OPERANDS
    @eval begin
        Base.:*(A::AnyMPO, X::$Operand) = product(A, X)
        Base.:*(X::$Operand, A::AnyMPO) = left_product(X, A)
        LinearAlgebra.mul!(Y::AbstractMatrix, A::AnyMPO, X::$Operand, α::Number, β::Number) =
            product!(Y, A, X, α, β)
        LinearAlgebra.mul!(Y::AbstractMatrix, X::$Operand, A::AnyMPO, α::Number, β::Number) =
            store_product!(Y, left_product(X, A), α, β)
    end
end

Base.:*(A::AnyMPO, B::AnyMPO) = product(A, Array(B))
LinearAlgebra.mul!(Y::AbstractMatrix, A::AnyMPO, B::AnyMPO, α::Number, β::Number) =
    product!(Y, A, Array(B), α, β)

for Structured in (Diagonal, Bidiagonal, Tridiagonal, SymTridiagonal, Symmetric, Hermitian,
                   UpperTriangular, LowerTriangular)
    @eval begin
        Base.:*(A::AnyMPO, S::$Structured) = Array(A) * S
        Base.:*(S::$Structured, A::AnyMPO) = S * Array(A)
        LinearAlgebra.mul!(Y::AbstractMatrix, A::AnyMPO, S::$Structured, α::Number, β::Number) =
            mul!(Y, Array(A), S, α, β)
        LinearAlgebra.mul!(Y::AbstractMatrix, S::$Structured, A::AnyMPO, α::Number, β::Number) =
            mul!(Y, S, Array(A), α, β)
    end
end
